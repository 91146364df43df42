// Runs the built plugin under sinon's fake timers, which jest's are too, and prints what its calls gave.
const FakeTimers = require('@sinonjs/fake-timers')

const [servers, when] = process.argv.slice(2)
// Node's own sockets, and Fastify's start, stand still under a fake nextTick.
const install = () => FakeTimers.install({ toNotFake: ['nextTick', 'queueMicrotask'] })
const realImmediate = setImmediate
let clock = when === 'before loading' ? install() : undefined

const Fastify = require('fastify')
const dogpile = require('fastify-dogpile')

async function main() {
  const [first, second] = [Fastify(), Fastify()]
  for (const app of [first, second]) await app.register(dogpile, { servers, client: { timeout: '10s' } })
  clock ??= install()
  const seen = {}

  seen.miss = await first.smartGet('key', '1m', () => 'first')
  seen.hit = await second.smartGet('key', '1m', () => 'not shared')

  let waiter
  await first.smartGet('slow', '1m', async () => {
    waiter = second.smartGet('slow', '1m', () => 'not shared')
    while (second.smartCache.stats().waits === 0) await new Promise(realImmediate)
    return 'awaited'
  })
  seen.waiter = await waiter

  await first.smartGet('lasting', '90d', () => 'kept')
  seen.lasting = await second.smartGet('lasting', '90d', () => 'not shared')

  clock.tick(61_000)
  seen.afterTtl = await first.smartGet('key', '1m', () => 'second')
  seen.timersLeft = clock.countTimers()

  clock.uninstall()
  await first.smartCache.delete('key')
  seen.afterwards = await second.smartGet('key', '1m', () => 'third')
  await Promise.all([first.close(), second.close()])
  console.log(JSON.stringify(seen))
}

main()
