import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { expect, test } from 'vitest'
import { createCache } from '../../src/create-cache'
import { failing, onEachStore, stopClock } from '../support/stores'
import { until } from '../support/until'

onEachStore('lifetimes', (start) => {
  test.each([
    ['delete', (cache) => cache.delete('k', { soft: true })],
    ['invalidation of a tag', (cache) => cache.invalidateTags('t', { soft: true })],
  ])('after a soft %s, staleIfError ends however often the key is read', async (_, invalidate) => {
    const advance = stopClock()
    const app = await start()
    const get = (generate) => app.smartGet('k', { ttl: '1h', staleTtl: 0, staleIfError: 1, tags: ['t'] }, generate)
    await get(() => 'old')
    await invalidate(app.smartCache)
    expect(await get(failing())).toBe('old')
    advance(999)
    expect(await get(failing())).toBe('old')
    advance(1)
    await expect(get(failing())).rejects.toThrow('down')
  })

  test.each([-5, -0.001, '-5s', 0])(
    'setTtl(%j) returns the value, stores nothing and drops the old one',
    async (ttl) => {
      const advance = stopClock()
      const app = await start()
      await app.smartGet('token', 1, () => 'expired')
      advance(1000)
      expect(await app.smartGet('token', 1, ({ setTtl }) => setTtl(ttl) ?? 'brief')).toBe('brief')
      expect(await app.smartCache.peek('token')).toBeUndefined()
    },
  )

  test.each([Number.NaN, '-', '--5', undefined])('setTtl(%s) is refused', async (ttl) => {
    const app = await start()
    await expect(app.smartGet('k', ({ setTtl }) => setTtl(ttl))).rejects.toThrow('"setTtl"')
  })
})

test('an error is freed when its errorTtl lapses, though nobody asks for its key again', async () => {
  setFlagsFromString('--expose-gc')
  const collect = runInNewContext('gc')
  const { smartGet, close } = await createCache({ servers: 'memory' })
  const thrown = await smartGet('k', { errorTtl: '50ms' }, () => Promise.reject({ statusCode: 404 })).catch(
    (error) => new WeakRef(error),
  )
  await until(() => collect() ?? thrown.deref() === undefined)
  await close()
})

test('a remembered error does not keep the process alive', async () => {
  const { smartGet, close } = await createCache({ servers: 'memory' })
  const timers = () => process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length
  const before = timers()
  await smartGet('k', { errorTtl: '1h' }, failing()).catch(() => {})
  expect(timers()).toBeLessThanOrEqual(before)
  await close()
})
