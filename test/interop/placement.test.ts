import memjs from 'memjs'
import { expect, onTestFinished, test } from 'vitest'
import { clientFor, keysUpTo, ownMemcacheds } from '../memcached/support/clients'
import { startTwemproxy } from './support/programs'

const keys = [...keysUpTo(3000), 'clé', '鍵:🔑']

async function expectAllFound(options) {
  const items = await clientFor(options).getMany(keys)
  expect(items.map((item) => item?.value.toString())).toEqual(keys)
}

test.each([
  ['equal servers', [{}, {}, {}]],
  ['weights and labels', [{ weight: 1, label: 'one' }, { weight: 7, label: 'two' }, { weight: 3 }]],
  ['weights whose shares round differently in single precision', [1, 2, 3, 4, 15].map((weight) => ({ weight }))],
])('ketama finds the keys that twemproxy placed: %s', async (_name, shapes) => {
  const servers = (await ownMemcacheds(shapes.length)).map(({ address }, index) => ({ address, ...shapes[index] }))
  const proxied = clientFor({ servers: await startTwemproxy(servers), protocol: 'text' })
  await Promise.all(keys.map((key) => proxied.set(key, key)))
  await expectAllFound({ servers, selector: 'ketama' })
})

test('memjs finds the keys that memjs placed, with an address repeated', async () => {
  const [a, b, c] = (await ownMemcacheds(3)).map(({ address }) => address)
  const servers = [a, b, a, c].join()
  const theirs = memjs.Client.create(servers, { timeout: 10, conntimeout: 10 })
  onTestFinished(() => theirs.close())
  for (const key of keys) await theirs.set(key, key, {})
  await expectAllFound({ servers, selector: 'memjs' })
})
