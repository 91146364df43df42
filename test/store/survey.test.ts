import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { real } from '../../src/base/runtime'
import { MemcachedStore } from '../../src/store/memcached/store'
import { Survey } from '../../src/store/memcached/survey'
import { Operation, StoreError } from '../../src/store/operation'
import { clientFor, ownMemcached, PROTOCOLS } from '../memcached/support/clients'
import { gate, until } from '../support/until'

const MEMCACHED = { stats: { time: '1000' }, settings: { num_threads: '4' } }
const hangUp = () => Promise.reject(new Error('it closed the connection'))

/** A survey of a server that the test plays, on clocks that it moves. */
function surveying(answer) {
  const server = { breaks: 0, now: 0, answer, questions: 0 }
  for (const clock of ['date', 'uptime']) {
    const spy = vi.spyOn(real, clock).mockImplementation(() => server.now)
    onTestFinished(() => spy.mockRestore())
  }
  const survey = new Survey(server, async () => ++server.questions && server.answer())
  const send = (operation = new Operation('get', 'key')) => survey.after(Promise.resolve(), [operation])
  const sendAfter = async (milliseconds) => {
    server.now += milliseconds
    await send()
    await new Promise(setImmediate)
  }
  return { server, survey, send, sendAfter }
}

describe('the survey', () => {
  test("bounds the server's clock by the question, the answer and the second that it tells", async () => {
    const { server, survey, send } = surveying(() => {
      server.now += 40
      return MEMCACHED
    })
    await send()
    server.now += 5000
    expect(survey.isDirect).toBe(true)
    expect(survey.time()).toEqual({ earliest: 1_005_000, latest: 1_006_040 })
  })

  test.each([
    ['hangs up', hangUp],
    ['has no settings', () => ({ ...MEMCACHED, settings: {} })],
    ['tells no time', () => ({ ...MEMCACHED, stats: {} })],
    ["is memcached's own proxy", () => ({ ...MEMCACHED, settings: { num_threads: '4', proxy_enabled: 'yes' } })],
  ])('relies on neither the order nor the clock of a server that %s', async (_name, answer) => {
    const { survey, send } = surveying(answer)
    await send()
    expect([survey.isDirect, survey.time()]).toEqual([false, undefined])
  })

  test('asks nothing of a server that is down', async () => {
    const { server, send } = surveying(() => MEMCACHED)
    const failed = new Operation('get', 'key')
    failed.fail(new StoreError('down', 'no answer'))
    await send(failed)
    expect(server.questions).toBe(0)
  })

  test('asks once for all round trips, again after a minute, and holds none up for that', async () => {
    const { server, survey, send, sendAfter } = surveying(() => MEMCACHED)
    await Promise.all([send(), send()])
    await sendAfter(59_000)
    expect(server.questions).toBe(1)
    server.answer = () => gate().promise
    await sendAfter(1000)
    expect([server.questions, survey.isDirect]).toEqual([2, true])
  })

  test('soon repeats a question that was answered slowly', async () => {
    const { server, send, sendAfter } = surveying(() => {
      server.now += 300
      return MEMCACHED
    })
    await send()
    await sendAfter(2000)
    expect(server.questions).toBe(2)
  })

  test('does not credit a new connection with an answer from the old one', async () => {
    const { server, survey, send } = surveying(() => ++server.breaks && MEMCACHED)
    await send()
    expect(survey.isDirect).toBe(false)
  })

  test('gets over one failure, and after three in a row drops the clock and asks rarely', async () => {
    const { server, survey, sendAfter } = surveying(hangUp)
    await sendAfter(0)
    server.answer = () => MEMCACHED
    await sendAfter(2000)
    expect(survey.isDirect).toBe(true)

    server.answer = hangUp
    for (const wait of [60_000, 2000]) await sendAfter(wait)
    expect(survey.time()).toBeDefined()
    for (const wait of [2000, 599_000]) await sendAfter(wait)
    expect([server.questions, survey.isDirect, survey.time()]).toEqual([5, false, undefined])
  })
})

describe.each(PROTOCOLS)('a real memcached over %s', (protocol) => {
  test.each([
    ['with a connection open', () => {}],
    ['while no connection is open', (client) => client.reset()],
  ])('gets a new bootId from a restart %s', async (_name, before) => {
    const memcached = await ownMemcached()
    const client = clientFor({ servers: memcached.address, protocol })
    const [shard] = new MemcachedStore(client).shards
    const bootId = () =>
      until(async () => {
        await shard.send([new Operation('get', 'key')])
        return shard.isOrdered && [shard.bootId]
      })
    const first = await bootId()
    expect(await bootId()).toEqual(first)
    before(client)
    await memcached.stop()
    await memcached.start()
    expect(await bootId()).not.toEqual(first)
  })
})
