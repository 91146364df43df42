import { expect, onTestFinished, test } from 'vitest'
import { MemcachedClient } from '../src/memcached'
import { startApp, unreachable, useMemcached } from './support/stores'
import { catchWarnings } from './support/warnings'

const memcached = useMemcached()
const refusal = (name) => ({ code: 'FST_DOGPILE_INVALID_OPTION', message: expect.stringContaining(`"${name}`) })

test.each([
  [{ server: 'a' }, 'server'],
  [{ servers: '' }, 'servers'],
  [{ servers: [] }, 'servers'],
  [{ servers: null }, 'servers'],
  [{ servers: 11211 }, 'servers'],
  [{ client: { servers: '127.0.0.1:1' } }, 'servers'],
  [{ client: 'user:secret@127.0.0.1:1' }, 'client'],
  [{ client: { timeout: 500 } }, 'client.timeout'],
  [{ namespace: '' }, 'namespace'],
  [{ defaults: { ttl: -1 } }, 'defaults.ttl'],
  [{ defaults: { tll: 1 } }, 'defaults.tll'],
  [{ defaults: { jitter: 2 } }, 'defaults.jitter'],
  [{ defaults: { tags: 'a' } }, 'defaults.tags'],
  [{ local: true }, 'local'],
  [{ local: { maxBytes: '1mb' } }, 'local.maxBytes'],
  [{ maxValueBytes: 0 }, 'maxValueBytes'],
  [{ serializer: JSON }, 'serializer.serialize'],
  [{ credentialHeaders: ['x token'] }, 'credentialHeaders[0]'],
])('%o is refused at start-up', async (options, name) => {
  const error = await startApp({ servers: 'memory', ...options }).catch((thrown) => thrown)
  expect(error).toMatchObject(refusal(name))
  expect(error.message).not.toContain('secret')
})

test("a policy's option that is given to the plugin is refused with where it belongs", async () => {
  await expect(startApp({ servers: 'memory', replicaLag: '2s' })).rejects.toThrow(/"replicaLag".*`defaults`/)
})

test.each([
  [(app) => app.smartGet('k', -1, unreachable), 'ttl'],
  [(app) => app.smartGet('k', { stale: 1 }, unreachable), 'stale'],
  [(app) => app.smartGet('k', 60), 'generate'],
  [(app) => app.smartGet('k', ({ setTtl }) => setTtl('soon')), 'setTtl'],
  [(app) => app.smartGet('k', ({ addTags }) => addTags(undefined)), 'addTags'],
  [(app) => app.smartCache.invalidateTags(undefined), 'tags'],
  [(app) => app.smartCache.delete('k', { hard: true }), 'hard'],
])('a bad argument is a rejection: %s', async (call, name) => {
  await expect(call(await startApp({ servers: 'memory' }))).rejects.toMatchObject(refusal(name))
})

test("without servers it warns that the lock covers one process; with 'memory' it does not", async () => {
  const warnings = catchWarnings()
  await startApp({ servers: 'memory' })
  expect(warnings()).toEqual([])
  const app = await startApp({ servers: undefined })
  expect(warnings()).toEqual([expect.stringMatching(/^FST_DOGPILE_NO_SERVERS /)])
  expect([app.smartCache.client, await app.smartGet('k', () => 'v')]).toEqual([undefined, 'v'])
})

test("closes a client that it made, and leaves the caller's open", async () => {
  const { servers } = memcached.options()
  const client = new MemcachedClient({ servers })
  onTestFinished(() => client.close())
  const [borrower, owner] = [await startApp({ client }), await startApp({ servers })]
  await borrower.smartGet('k', () => 'v')
  expect(await owner.smartGet('k', unreachable)).toBe('v')
  await Promise.all([borrower.close(), owner.close()])
  expect(await client.set('still', 'open')).toBe(true)
  await expect(owner.smartCache.client.get('k')).rejects.toMatchObject({ code: 'CLOSED' })
})

test("accepts the options of Fastify's register", async () => {
  const app = await startApp({ servers: 'memory', logLevel: 'warn', prefix: '/api' })
  expect(await app.smartGet('k', () => 'v')).toBe('v')
})
