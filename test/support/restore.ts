import { stopClock } from './stores'

/** When the items of the format fixtures were written. */
const WRITTEN_AT = Date.UTC(2026, 0)

/** Puts a fixture's items in the app's memcached, and stops the clock at their time. Returns what moves it on. */
export async function restore({ smartCache: { client } }, items) {
  await client.flush()
  await Promise.all(Object.entries(items).map(([key, value]) => client.set(key, Buffer.from(value, 'base64'))))
  const advance = stopClock()
  advance(WRITTEN_AT - Date.now())
  return advance
}
