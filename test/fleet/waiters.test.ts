import { expect, onTestFinished, test, vi } from 'vitest'
import { systemRuntime } from '../../src/base/runtime'
import { Link } from '../../src/store/link'
import { waiting } from '../support/stores'
import { until } from '../support/until'
import { startApps, times } from './support/apps'
import { ownServer } from './support/servers'
import { sourceOf } from './support/source'

const WAITERS = 50
const PROMISED = 100
/** What a round trip is charged, in milliseconds, whatever it takes on this machine. */
const ROUND_TRIP = 10

/** The cache's timers that fit the promise now run only by hand, so the test knows all that a waiter has waited for. */
function holdShortTimers() {
  const { after } = systemRuntime
  const timers = new Set()
  vi.spyOn(systemRuntime, 'after').mockImplementation((delay, callback) => {
    if (delay >= PROMISED) return after(delay, callback)
    const timer = { delay, run: () => timers.delete(timer) && callback() }
    timers.add(timer)
    return () => timers.delete(timer)
  })
  return () => until(() => [...timers][0])
}

test("promise 1, once: waiters have another app's value within 100 ms of its being stored", async () => {
  onTestFinished(() => vi.restoreAllMocks())
  const [holder, other] = await startApps(2, (await ownServer()).options())
  const source = sourceOf('value')
  const nextPoll = holdShortTimers()
  const held = await source.holdLoadOf(() => holder.smartGet('key', '1h', source.load))
  let answers
  void times(WAITERS, () => other.smartGet('key', '1h', source.load)).then((values) => (answers = values))
  await waiting(other, WAITERS)

  // The worst case: they have waited long, and the value is stored just after a poll.
  for (let polls = 0; polls < 20; polls++) await (await nextPoll()).run()
  // The next poll is planned once the last has been answered, so that one can't find the value.
  const poll = await nextPoll()
  await held.finish()
  const trips = vi.spyOn(Link.prototype, 'depart')
  await poll.run()

  expect(await until(() => answers)).toEqual(Array(WAITERS).fill('value'))
  expect(source.loads).toBe(1)
  expect(poll.delay + trips.mock.calls.length * ROUND_TRIP).toBeLessThan(PROMISED)
})
