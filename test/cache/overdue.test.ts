import { once } from 'node:events'
import { describe, expect, test } from 'vitest'
import { ownMemcached } from '../memcached/support/clients'
import { failing, manualGenerator, onEachStore, startApp, useMemcached } from '../support/stores'

/** Nobody runs out of patience before the test does. */
const POLICY = { generationTime: '100ms', maxWait: '1h' }

/** Three generations hang in turn, and `last` has waited for each. `meanwhile` is called during the third. */
async function threeOverdue(app, meanwhile = () => {}) {
  const slow = manualGenerator()
  for (let call = 0; call < 3; call++) app.smartGet('k', POLICY, slow).catch(() => {})
  const last = app.smartGet('k', POLICY, () => 'its own')
  const { signal } = (await slow.run(2)).context
  const joined = meanwhile()
  if (!signal.aborted) await once(signal, 'abort')
  return { slow, last, joined }
}

const ENDINGS = [
  ['its late result', async (_, slow) => (await slow.run(2)).open('value')],
  ['the late result of the first', async (_, slow) => (await slow.run(0)).open('value')],
  ['the result of a later caller, who takes over', (app) => app.smartGet('k', () => 'value')],
]

async function getsValue(app, end) {
  const { slow, last } = await threeOverdue(app)
  await end(app, slow)
  expect(await last).toBe('value')
}

onEachStore('who waits for the third overdue generation in a row', (start) => {
  test.each(ENDINGS)('gets %s', async (_, end) => getsValue(await start(), end))

  test('takes over if it is a refresh', async () => {
    const app = await start()
    const { joined } = await threeOverdue(app, () => app.smartCache.refresh('k', POLICY, () => 'refreshed'))
    expect(await joined).toBe('refreshed')
  })
})

describe('who waits for the third overdue generation in a row', () => {
  const memcached = useMemcached()

  test.each(ENDINGS)('gets, in an outage, %s', async (_, end) => {
    const server = await ownMemcached()
    await server.stop()
    await getsValue(await startApp({ servers: server.address }), end)
  })

  test.each([
    ['skips', (app) => app.smartGet('k', ({ skip }) => skip())],
    ['finds no value', (app) => app.smartGet('k', failing({ statusCode: 404 })).catch(() => {})],
    ['deletes the key', (app) => app.smartCache.delete('k')],
  ])('generates after all when another process %s', async (_, act) => {
    const options = memcached.options()
    const [app, other] = [await startApp(options), await startApp(options)]
    const { last } = await threeOverdue(app)
    await act(other)
    expect(await last).toBe('its own')
  })
})
