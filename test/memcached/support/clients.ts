import { onTestFinished } from 'vitest'
import { MemcachedClient } from '../../../src/memcached'
import { startMemcached } from '../../support/memcached'

export const PROTOCOLS = ['binary', 'text']

/** A client that is closed with the test. Its deadlines are long, for loaded machines, unless the test sets them. */
export function clientFor(options) {
  const client = new MemcachedClient({ timeout: '10s', connectTimeout: '10s', ...options })
  onTestFinished(() => client.close())
  return client
}

/** A memcached that is stopped with the test. */
export async function ownMemcached(options) {
  const server = await startMemcached(options)
  onTestFinished(() => server.stop())
  return server
}

export function ownMemcacheds(count) {
  return Promise.all(Array.from({ length: count }, () => ownMemcached()))
}

export function keysUpTo(count) {
  return Array.from({ length: count }, (_, index) => `key:${index}`)
}

export async function textOf(client, key) {
  return (await client.get(key))?.value.toString()
}

/** The code that `promise` rejects with, or 'ok'. */
export function codeOf(promise) {
  return promise.then(
    () => 'ok',
    (error) => error.code,
  )
}
