import { execFile } from 'node:child_process'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { expect, onTestFinished, test, vi } from 'vitest'
import { sharing, startApp } from '../fleet/support/apps'
import { serverLog } from '../fleet/support/outages'
import { clientFor, codeOf, ownMemcached } from '../memcached/support/clients'

function fakeTimers() {
  vi.useFakeTimers()
  onTestFinished(() => void vi.useRealTimers())
}

test.each(['before loading', 'after start-up'])(
  'the cache works under fake timers that are put on %s',
  async (when) => {
    const { address } = await ownMemcached()
    const script = join(import.meta.dirname, 'support/under-fake-timers.cjs')
    const { stdout } = await promisify(execFile)(process.execPath, [script, address, when], { timeout: 20_000 })
    expect(JSON.parse(stdout)).toEqual({
      miss: 'first',
      hit: 'first',
      waiter: 'awaited',
      lasting: 'kept',
      afterTtl: 'second',
      timersLeft: 0,
      afterwards: 'third',
    })
  },
)

test('under fake timers, a command to a frozen server still times out', async () => {
  const memcached = await ownMemcached()
  await memcached.freeze()
  fakeTimers()
  expect(await codeOf(clientFor({ servers: memcached.address, timeout: '100ms' }).get('key'))).toBe('TIMEOUT')
})

test('an outage that begins under fake timers ends once they are off', async () => {
  const memcached = await ownMemcached()
  const [app, other] = [await startApp({ servers: memcached.address }), await startApp({ servers: memcached.address })]
  await memcached.stop()
  fakeTimers()
  expect(await app.smartGet('key', 60, () => 'value')).toBe('value')
  vi.useRealTimers()
  await memcached.start()
  await sharing(app, other)
  expect(serverLog(app)).toEqual([`down ${memcached.address}`, `back ${memcached.address}`])
})
