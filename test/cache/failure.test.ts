import { expect, test, vi } from 'vitest'
import { failing, manualGenerator, onEachStore, stopClock, unreachable, waiting } from '../support/stores'
import { until } from '../support/until'

onEachStore('promise 4, failure is no stampede', (start) => {
  async function withStaleValue(defaults, age = 0) {
    const advance = stopClock()
    const app = await start({ defaults: { ttl: 10, ...defaults } })
    await app.smartGet('k', () => 'old')
    advance(10_000 + age)
    return app
  }

  test('with no old value the waiters get the error, and it is not remembered', async () => {
    const app = await start()
    const slow = manualGenerator()
    const calls = Array.from({ length: 10 }, () => app.smartGet('k', slow).catch((error) => error))
    await waiting(app, 9)
    const error = new Error('down')
    ;(await slow.run(0)).fail(error)
    expect(await Promise.all(calls)).toEqual(Array(10).fill(error))
    expect(await app.smartGet('k', () => 'v')).toBe('v')
    expect(slow.runs).toHaveLength(1)
  })

  class ApiError extends Error {
    #statusCode = 502
    headers = { 'Set-Cookie': 'session=ann', 'retry-after': '7' }
    get statusCode() {
      return this.#statusCode
    }
    get isOurFault() {
      return this.#statusCode < 500
    }
    set statusCode(statusCode) {
      this.#statusCode = statusCode
    }
    toJSON() {
      return { headers: this.headers }
    }
    toString() {
      return `It said ${this.#statusCode}`
    }
    [Symbol.for('api')] = 'billing'
  }

  test.each([
    ['smartGet', (app, generate) => () => app.smartGet('k', generate)],
    ['smartGetMany', (app, generate) => () => app.smartGetMany(['k'], generate)],
  ])("a cookie in the headers of an error from %s reaches only its generator's caller", async (_, handlerFor) => {
    const app = await start({ defaults: { ttl: 60, errorTtl: 60 } })
    const [slow, thrown, seen] = [manualGenerator(), new ApiError('down'), []]
    app.addHook('onError', async (_request, _reply, error) => seen.push(error))
    app.get('/', handlerFor(app, slow))
    const own = app.inject('/').then()
    const run = await slow.run(0)
    const waiter = app.inject('/').then()
    await waiting(app)
    run.fail(thrown)
    const responses = [await own, await waiter, await app.inject('/')]

    expect(responses.map(({ headers }) => headers['set-cookie'])).toEqual(['session=ann', undefined, undefined])
    for (const response of responses)
      expect([response.statusCode, response.headers['retry-after'], response.json().message]).toEqual([
        502,
        '7',
        'down',
      ])
    expect(seen.map((error) => error instanceof ApiError && error.stack)).toEqual(Array(3).fill(thrown.stack))
    expect(seen.map((error) => [error.isOurFault, `${error}`, error[Symbol.for('api')], error.constructor])).toEqual(
      Array(3).fill([false, 'It said 502', 'billing', ApiError]),
    )
    expect(seen).toContain(thrown)
    const copy = seen.find((error) => error !== thrown)
    expect(JSON.stringify(copy)).toBe('{"headers":{"retry-after":"7"}}')
    copy.statusCode = 503
    expect([copy.statusCode, thrown.statusCode]).toEqual([503, 502])
    expect(slow.runs).toHaveLength(1)
  })

  test('the old value stands in, and the generation is retried at most once a second', async () => {
    const app = await withStaleValue()
    const starts = []
    const generate = () => {
      starts.push(performance.now())
      throw new Error('down')
    }
    const served = new Set()
    await until(async () => served.add(await app.smartGet('k', generate)) && starts.length === 2, { every: 1 })
    expect(served).toEqual(new Set(['old']))
    expect(starts[1] - starts[0]).toBeGreaterThan(995)
    expect(app.logs.map(({ err }) => err.message)).toEqual(['down', 'down'])
  })

  test('past staleTtl but within staleIfError, waiters get the old value when the generation fails', async () => {
    const app = await withStaleValue({ staleTtl: 1, staleIfError: 100 }, 50_000)
    const generate = failing()
    expect(await Promise.all(Array.from({ length: 5 }, () => app.smartGet('k', generate)))).toEqual(
      Array(5).fill('old'),
    )
    expect(generate).toHaveBeenCalledTimes(1)
  })

  test.each([
    ['staleIfError: 0', { staleIfError: 0 }, 0],
    ['a value past staleIfError', { staleIfError: 5 }, 5000],
  ])('%s throws the error', async (_, policy, age) => {
    const app = await withStaleValue(policy, age)
    await expect(app.smartGet('k', failing())).rejects.toThrow('down')
  })

  test('a 4xx is an answer: it is thrown, and the old value dropped', async () => {
    const app = await withStaleValue()
    await expect(app.smartGet('k', failing({ statusCode: 404 }))).rejects.toMatchObject({ statusCode: 404 })
    await expect(app.smartGet('k', failing())).rejects.toThrow('down')
  })

  test.each([408, 429, 500])('a %i is a failure', async (statusCode) => {
    const app = await withStaleValue()
    expect(await app.smartGet('k', failing({ statusCode }))).toBe('old')
  })

  test('a generator may throw anything', async () => {
    const app = await start()
    const calls = [app.smartGet('k', () => Promise.reject(undefined)), app.smartGet('k', unreachable)]
    expect(await Promise.allSettled(calls)).toEqual(Array(2).fill({ status: 'rejected', reason: undefined }))
  })

  test('a value that cannot be stored is an error that frees the lock', async () => {
    const app = await start()
    await expect(app.smartGet('k', () => ({ run() {} }))).rejects.toMatchObject({ code: 'FST_DOGPILE_UNSERIALIZABLE' })
    expect(await app.smartGet('k', { maxWait: 0 }, () => 'v')).toBe('v')
  })
})

onEachStore("a generator that follows its own request's signal", (start) => {
  const aborted = () => AbortSignal.abort().reason

  test.each([
    ['an AbortError', aborted],
    ['an error caused by one', () => new Error('query failed', { cause: aborted() })],
    ["axios's CanceledError", () => Object.assign(new Error('canceled'), { code: 'ERR_CANCELED' })],
  ])('fails alone with %s: a waiter generates instead, and nothing is remembered', async (_, makeError) => {
    const app = await start({ defaults: { ttl: 60, errorTtl: 5, tags: ['t'] } })
    const [slow, error] = [manualGenerator(), makeError()]
    const calls = Array.from({ length: 4 }, () => app.smartGet('k', slow).catch((thrown) => thrown))
    await waiting(app, 3)
    ;(await slow.run(0)).fail(error)
    ;(await slow.run(1)).open('v')
    expect(await Promise.all(calls)).toEqual([error, 'v', 'v', 'v'])
  })

  test('a source that always aborts is not tried once for each waiter', async () => {
    const app = await start()
    const generate = vi.fn(() => waiting(app, 19).then(() => Promise.reject(aborted())))
    const results = await Promise.allSettled(Array.from({ length: 20 }, () => app.smartGet('k', generate)))
    expect(results.map(({ reason }) => reason.name)).toEqual(Array(20).fill('AbortError'))
    expect(generate).toHaveBeenCalledTimes(3)
  })

  test('a time-out is a failure for all', async () => {
    const app = await start()
    const error = Object.assign(new Error('aborted', { cause: new DOMException('', 'TimeoutError') }), {
      name: 'AbortError',
    })
    const calls = [
      app.smartGet('k', () => waiting(app).then(() => Promise.reject(error))),
      app.smartGet('k', unreachable),
    ]
    expect(await Promise.allSettled(calls)).toEqual(Array(2).fill({ status: 'rejected', reason: error }))
  })
})
