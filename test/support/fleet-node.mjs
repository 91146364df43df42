// One process of a test fleet: a Fastify app with the plugin, which runs the functions that the test sends it.
import { createRequire } from 'node:module'
import { setTimeout as pause } from 'node:timers/promises'
import Fastify from 'fastify'
import dogpile from 'fastify-dogpile'
import { MemcachedClient } from 'fastify-dogpile/memcached'
import { openRedis } from './redis-clients.mjs'

const { index, options, clockOffset, routes } = JSON.parse(process.argv[2])
const realNow = Date.now
Date.now = () => realNow() + clockOffset

const gates = new Map()
function gateOf(name) {
  if (!gates.has(name)) {
    const gate = {}
    gate.promise = new Promise((open) => Object.assign(gate, { open }))
    gates.set(name, gate)
  }
  return gates.get(name)
}

const compile = (source) => new Function(`return ${source}`)()
const report = (name, detail) => process.send({ report: { name, detail, at: realNow() } })
const log = (line) => line.includes('dogpile:') && report('log', JSON.parse(line))
const app = Fastify({ logger: { level: 'info', stream: { write: log } } })
const tools = { app, MemcachedClient, pause, realNow, report, state: {}, gate: (name) => gateOf(name).promise }
tools.load = createRequire(import.meta.url)

if (options.redis) {
  const { redis, close } = await openRedis(options.redis, index)
  options.redis = redis
  app.addHook('onClose', async () => close())
}
await app.register(dogpile, options)
if (routes) await compile(routes)(tools)
await app.ready()

process.on('disconnect', () => process.exit())
process.on('message', async ({ id, source, args, open }) => {
  if (open) return gateOf(open).open()
  try {
    process.send({ id, value: await compile(source)(tools, ...args) })
  } catch (error) {
    process.send({ id, error: { message: error.message, code: error.code } })
  }
})
process.send({ id: 0 })
