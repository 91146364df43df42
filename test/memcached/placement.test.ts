import { describe, expect, test } from 'vitest'
import { placementOf } from '../../src/memcached/client'
import { clientFor, keysUpTo } from './support/clients'

const keys = keysUpTo(20_000)
const [a, b, c, d] = [1, 2, 3, 4].map((port) => `127.0.0.1:${port}`)

function place(servers, selector) {
  const placement = placementOf(clientFor({ servers, selector }))
  return keys.map((key) => placement.serverFor(key).address)
}

const shareOf = (address, places) => places.filter((place) => place === address).length / places.length

describe.each([
  ['rendezvous', 0.015],
  ['ketama', 0.05],
])('%s', (selector, tolerance) => {
  test('adding a fourth server to three moves about a quarter of the keys, all of them to it', () => {
    const before = place([a, b, c], selector)
    const moved = place([a, b, c, d], selector).filter((address, index) => address !== before[index])
    expect(Math.abs(moved.length / keys.length - 0.25)).toBeLessThan(tolerance)
    expect(new Set(moved)).toEqual(new Set([d]))
  })

  test('a weight, or a repeated address, is a share of the keys', () => {
    const places = place([{ address: a, weight: 3 }, b], selector)
    expect(Math.abs(shareOf(a, places) - 0.75)).toBeLessThan(tolerance)
    expect(place([a, b, a, a], selector)).toEqual(places)
  })

  test('neither the order of the list nor the address behind a label matters', () => {
    const places = place([{ address: a, label: 'one' }, b, c], selector)
    const moved = place([c, b, { address: d, label: 'one' }], selector)
    expect(moved).toEqual(places.map((address) => (address === a ? d : address)))
  })
})

test('rendezvous places keys as every earlier release did', () => {
  const ports = (servers) =>
    place(servers)
      .slice(0, 24)
      .map((address) => address.at(-1))
      .join('')
  expect(ports([a, b, c])).toMatchInlineSnapshot(`"133133332211212113221213"`)
  expect(ports([a, b, c, c])).toMatchInlineSnapshot(`"133133332331312313221213"`)
})

test("ketama leaves the default port out of a server's name, as twemproxy does", () => {
  const hosts = ['127.0.0.1', '127.0.0.2']
  expect(place(hosts, 'ketama')).toEqual(
    place(
      hosts.map((address) => ({ address, label: address })),
      'ketama',
    ),
  )
})

test('a selector function is given the servers without their credentials, and must return one', async () => {
  let given
  const last = (_key, servers) => {
    given = servers
    return servers.at(-1)
  }
  expect(shareOf(b, place([`me:secret@${a}`, a, { address: b, label: 'two' }], last))).toBe(1)
  expect(given).toEqual([
    { address: a, weight: 2 },
    { address: b, weight: 1, label: 'two' },
  ])
  await expect(clientFor({ servers: a, selector: () => 0 }).get('key')).rejects.toThrow('Invalid option "selector"')
})
