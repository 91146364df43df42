import { describe, expect, test, vi } from 'vitest'
import { cachingApp, times, warned } from '../http/app'
import { failing, unreachable, waiting } from '../support/stores'
import { gate } from '../support/until'

describe('a load that keys its Map otherwise than it was asked', () => {
  test.each([
    [['user', 7], 7],
    [7, ['user', 7]],
    ['Ann', 'ann'],
  ])('stores nothing for %j when it answers %j, and warns once', async (asked, answered) => {
    const app = await cachingApp()
    for (let count = 0; count < 2; count++) {
      const load = () =>
        new Map([
          [answered, 'row'],
          ['right', 'found'],
        ])
      expect(await app.smartGetMany([asked, 'right'], 60, load)).toEqual([undefined, 'found'])
    }
    expect([await app.smartGet(asked, () => 'row'), await app.smartGet('right', unreachable)]).toEqual(['row', 'found'])
    expect(app.warnings()).toEqual([expect.stringMatching(/^FST_DOGPILE_BATCH_KEYS .*(7|Ann).*Key the Map/)])
  })

  test.each([
    ['generator', (app, key) => app.smartGet(key, () => 'row')],
    ['load', async (app, key) => (await app.smartGetMany([key], 60, () => new Map([[key, 'row']])))[0]],
  ])('hands a waiter nothing: it runs its own %s', async (_, ask) => {
    const app = await cachingApp()
    const [started, release] = [gate(), gate()]
    const batch = app.smartGetMany([['user', 7]], 60, () => started.open() ?? release.promise)
    await started.promise
    const waiter = ask(app, ['user', 7])
    await waiting(app)
    release.open(new Map([[7, 'row']]))
    expect([await batch, await waiter]).toEqual([[undefined], 'row'])
  })

  test('is no stampede: its callers share it, and later ones a generation and its error', async () => {
    const app = await cachingApp()
    const release = gate()
    const load = vi.fn(() => release.promise)
    const batches = times(20, () => app.smartGetMany([404], 60, () => load()))
    await waiting(app, 19)
    release.open(new Map([[1, 'row']]))
    expect([await batches, load.mock.calls.length]).toEqual([Array(20).fill([undefined]), 1])

    const generate = failing()
    await times(20, () => app.smartGet(404, { errorTtl: '1m' }, generate).catch(() => {}))
    expect(generate).toHaveBeenCalledOnce()
  })

  test.each([
    ['returns more and leaves nothing out', [1, 2, 3, 9], 'row'],
    ["leaves one out, and returns the batch's cached keys too", [1, 2], undefined],
  ])('is not one that %s', async (_, keys, third) => {
    const app = await cachingApp()
    await app.smartGet(1, () => 'cached')
    await app.smartGetMany([1, 2, 3], 60, () => new Map(keys.map((key) => [key, 'row'])))
    expect([await app.smartGet(3, unreachable), warned(app)]).toEqual([third, []])
  })
})

class Money {
  #cents = 5
  get cents() {
    return this.#cents
  }
}

test.each([
  ['private fields', () => new Money()],
  ['symbols', () => ({ [Symbol('gt')]: 5 })],
  ['hidden properties', () => Object.defineProperty({}, 'cents', { value: 5 })],
  ['inherited properties', () => Object.create({ cents: 5 })],
])('an object with only %s gets one warning, which names the key and the property', async (_, make) => {
  const app = await cachingApp()
  for (const key of ['first', 'second'])
    expect(await app.smartGet(key, () => [{ price: make() }, { price: make() }])).toEqual([
      { price: {} },
      { price: {} },
    ])
  expect(app.warnings()).toEqual([
    expect.stringMatching(/^FST_DOGPILE_EMPTY_VALUE .*"first".*value\[0\]\.price.*toJSON/),
  ])
})

test('objects that lose nothing get none', async () => {
  const app = await cachingApp()
  const told = Object.assign(new Money(), { toJSON: () => 5 })
  await app.smartGet('key', () => [
    {},
    Object.create(null),
    Object.create(Object.create(null)),
    told,
    new Error(),
    new Map(),
  ])
  expect(warned(app)).toEqual([])
})
