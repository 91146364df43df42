// Stores and reads a value through a traced client, and prints it with the attributes of all spans.
const { createRequire } = require('node:module')
const { join } = require('node:path')
const { trace } = require('@opentelemetry/api')
const { IORedisInstrumentation } = require('@opentelemetry/instrumentation-ioredis')
const { RedisInstrumentation } = require('@opentelemetry/instrumentation-redis')
const { createCache } = require('../../../../dist/create-cache')

const [folder, name, port] = process.argv.slice(2)
const spans = []

function startSpan(spanName, { attributes }) {
  spans.push(attributes)
  return trace.getTracer('silent').startSpan(spanName)
}

for (const Instrumentation of [IORedisInstrumentation, RedisInstrumentation]) {
  new Instrumentation({ requireParentSpan: false }).setTracerProvider({ getTracer: () => ({ startSpan }) })
}

async function main() {
  const client = createRequire(join(folder, 'package.json'))(name)
  const url = `redis://127.0.0.1:${port}`
  const redis = name === 'ioredis' ? new client.Redis(url) : await client.createClient({ url }).connect()
  const cache = await createCache({ redis, local: false })
  await cache.smartGet('user', '1h', () => ({ token: 'secret' }))
  const value = await cache.smartGet('user', '1h', () => 'a miss')
  await cache.close()
  await redis.quit()
  console.log(JSON.stringify({ value, spans: JSON.stringify(spans) }))
}

main()
