import { afterAll, beforeAll, expect, test } from 'vitest'
import { startMemcached } from '../support/memcached'
import { clientFor, codeOf } from './support/clients'

let server
beforeAll(async () => {
  server = await startMemcached()
})
afterAll(() => server.stop())

const hooked = (pool) => clientFor({ servers: server.address, pool })
const failure = new Error('no')
const throws = () => {
  throw failure
}

test('the five hooks run in order, once per burst of commands', async () => {
  const names = ['beforeConnect', 'afterConnect', 'beforeAcquire', 'afterRelease', 'beforeClose']
  const calls = []
  const client = hooked(Object.fromEntries(names.map((name) => [name, (info) => void calls.push([name, info])])))
  await client.getMany(['a', 'b', 'c'])
  await client.get('a')
  await client.close()
  expect(calls).toEqual([0, 1, 2, 3, 2, 3, 4].map((index) => [names[index], { id: 1, address: server.address }]))
})

test.each(['beforeConnect', 'afterConnect'])('a failing %s fails the attempt, and is its cause', async (name) => {
  const client = hooked({ [name]: async () => throws() })
  await expect(client.get('key')).rejects.toMatchObject({ code: 'CONNECTION', cause: failure })
  expect(client.poolStats().created).toBe(0)
})

test.each([
  ['beforeAcquire', 'returns false', () => false],
  ['beforeAcquire', 'throws', throws],
  ['afterRelease', 'returns false', () => false],
  ['afterRelease', 'throws', throws],
  ['afterRelease', 'rejects', async () => throws()],
])('when %s %s, the connection is replaced and no command fails', async (name, _how, refuse) => {
  const client = hooked({ [name]: ({ id }) => id > 1 || refuse(), beforeClose: async () => throws() })
  await client.set('key', 'v')
  await client.set('key', 'v')
  expect(client.poolStats()).toMatchObject({ total: 1, created: 2 })
})

test('a beforeAcquire that refuses everything fails the command instead of dialling for ever', async () => {
  const client = hooked({ beforeAcquire: () => false })
  await expect(client.get('key')).rejects.toThrow('beforeAcquire refused')
  expect(client.poolStats().created).toBe(3)
})

test.each(['beforeConnect', 'afterConnect', 'beforeAcquire', 'afterRelease'])(
  '%s may reset the client',
  async (name) => {
    const client = hooked({ [name]: ({ id }) => id > 1 || client.reset() })
    expect(await codeOf(client.set('key', 'v'))).toBe('ok')
  },
)
