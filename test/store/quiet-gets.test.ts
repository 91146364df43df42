import { expect, test } from 'vitest'
import { OPCODES, QUIET_GET } from '../../src/memcached/codec/binary-encoder'
import { ownMemcached } from '../memcached/support/clients'
import { between } from '../memcached/support/network'
import { startApp, unreachable } from '../support/stores'

/** The opcodes of the binary packets in `chunks`. */
function opcodesIn(chunks) {
  const bytes = Buffer.concat(chunks)
  const opcodes = []
  for (let at = 0; at < bytes.length; at += 24 + bytes.readUInt32BE(at + 8)) opcodes.push(bytes[at + 1])
  return opcodes
}

async function watchedApp() {
  const [sent, received] = [[], []]
  const { address } = await between(await ownMemcached(), (client, upstream) => {
    client.on('data', (bytes) => sent.push(bytes))
    upstream.on('data', (bytes) => received.push(bytes))
    client.pipe(upstream).pipe(client)
  })
  const app = await startApp({ servers: address, local: false, client: { protocol: 'binary', timeout: '10s' } })
  // The first read starts the change log, and the second goes out behind that.
  for (const key of ['first', 'second']) await app.smartCache.peek(key)
  sent.length = received.length = 0
  return { app, sent, received }
}

test('memcached answers only the hit and the last get of a trip, which is a miss', async () => {
  const { app, sent, received } = await watchedApp()
  expect(await Promise.all([1, 2, 3].map((key) => app.smartCache.peek(key)))).toEqual(Array(3).fill(undefined))
  const requests = opcodesIn(sent)
  expect(requests.length).toBeGreaterThan(3)
  expect(requests).toEqual([...Array(requests.length - 1).fill(QUIET_GET), OPCODES.get])
  // The hit is the change log.
  expect(opcodesIn(received)).toEqual([QUIET_GET, OPCODES.get])
})

test('each key gets its own answer, in a trip of hits and misses that takes several writes', async () => {
  const { app } = await watchedApp()
  const keys = Array.from({ length: 3000 }, (_, key) => key)
  const isStored = (key) => key % 7 < 2
  await Promise.all(keys.filter(isStored).map((key) => app.smartCache.set(key, key, '1h')))
  const reads = keys.map((key) => (isStored(key) ? app.smartGet(key, unreachable) : app.smartCache.peek(key)))
  expect(await Promise.all(reads)).toEqual(keys.map((key) => (isStored(key) ? key : undefined)))
  expect(app.logs).toEqual([])
})
