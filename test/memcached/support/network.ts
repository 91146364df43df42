import { connect } from 'node:net'
import { setTimeout as pause } from 'node:timers/promises'
import { localServer } from './local-server'

/** Stands before a real memcached. `join(client, upstream)` decides what passes between the two sockets. */
export function between({ port }, join) {
  return localServer((client) => {
    const upstream = connect({ port, host: '127.0.0.1', noDelay: true })
    upstream.on('error', () => {}).on('close', () => client.end())
    client.on('close', () => upstream.destroy())
    join(client, upstream)
  })
}

/** A link that carries `bytesPerSecond` each way. The test may change that. */
export async function slowLink(memcached, bytesPerSecond) {
  const link = { bytesPerSecond }
  async function carry(from, to) {
    let due = 0
    for await (const bytes of from) {
      const step = Math.ceil(link.bytesPerSecond / 50)
      for (let at = 0; at < bytes.length && !to.destroyed; at += step) {
        const part = bytes.subarray(at, at + step)
        due = Math.max(due, performance.now() - 20) + (1000 * part.length) / link.bytesPerSecond
        if (due > performance.now()) await pause(due - performance.now())
        to.write(part)
      }
    }
  }
  const { address } = await between(memcached, (client, upstream) => {
    carry(client, upstream).catch(() => {})
    carry(upstream, client).catch(() => {})
  })
  return Object.assign(link, { address })
}

/** A NAT. After `forget(how)`, it 'drops' what is sent on the connections that it had, or 'resets' them. Replies pass. */
export async function nat(memcached) {
  const forgotten = new Map()
  const { address, sockets } = await between(memcached, (client, upstream) => {
    upstream.pipe(client)
    client.on('data', (bytes) => {
      if (!forgotten.has(client)) upstream.write(bytes)
      else if (forgotten.get(client) === 'resets') client.resetAndDestroy()
    })
  })
  const forget = (how) => {
    for (const socket of sockets) forgotten.set(socket, how)
  }
  return { address, sockets, forget }
}

/** Passes the text protocol on, with the commands changed by `rewrite`. Each must arrive in one piece. */
export function rewriting(memcached, rewrite) {
  return between(memcached, (client, upstream) => {
    upstream.pipe(client)
    client.on('data', (bytes) => upstream.write(rewrite(bytes.toString('latin1')), 'latin1'))
  })
}
