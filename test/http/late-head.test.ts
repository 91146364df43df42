import { Readable } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { ask, listen, oneRoute } from './app'

/** A route whose stream calls `decide` before its first chunk, which is when Node would write the head. */
async function deciding(cache, decide) {
  async function* page(reply, run) {
    await nextTurn()
    decide(reply, run)
    yield `run ${run}`
  }
  const route = await oneRoute(cache, (_request, reply, run) =>
    reply.header('cache-control', 'public').send(Readable.from(page(reply, run))),
  )
  const origin = await listen(route.app)
  return Object.assign(route, { ask: () => ask(origin, '/') })
}

const answerOf = ({ statusCode, body }) => `${statusCode} ${body}`

describe.each([
  ['bypassed', { skip: () => true }],
  ['cached', {}],
  ['cached with cacheControl', { cacheControl: 'max-age=5' }],
])('%s, what a stream sets before its first chunk', (_, cache) => {
  test('is sent if it is a 500, and not stored', async () => {
    const route = await deciding(cache, (reply, run) => run === 1 && reply.code(500))
    expect([await route.ask(), await route.ask()].map(answerOf)).toEqual(['500 run 1', '200 run 2'])
  })

  test.each([
    ['cache-control', 'private'],
    ['set-cookie', 'id=ann'],
  ])('is sent if it is %s: %s, and keeps the response from others', async (name, value) => {
    const route = await deciding(cache, ({ raw }, run) => run === 1 && raw.setHeader(name, value))
    expect([`${(await route.ask()).headers[name]}`, (await route.ask()).body]).toEqual([value, 'run 2'])
  })
})

test('a status and a header that a stream sets are on its hits', async () => {
  const route = await deciding({}, (reply) => reply.code(404).raw.setHeader('x-rows', '0'))
  for (const response of [await route.ask(), await route.ask()])
    expect([answerOf(response), response.headers['x-rows']]).toEqual(['404 run 1', '0'])
})

test('the old response stands in for a 500 that a stream sets', async () => {
  const route = await deciding({}, (reply, run) => run === 2 && reply.code(500))
  await route.ask()
  await route.makeStale()
  expect([answerOf(await route.ask()), route.runs]).toEqual(['200 run 1', 2])
})
