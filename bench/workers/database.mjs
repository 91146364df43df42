import { equal } from 'node:assert/strict'
import pg from 'pg'
import { streamOf } from '../support/mixes.mjs'
import { valueCache } from '../support/value-cache.mjs'

const [CALLERS, CALLS, CONNECTIONS] = [16, 5000, 5]
const READ = {
  name: 'read',
  text: 'SELECT p.id, listing FROM products p JOIN categories c ON c.id = p.category WHERE p.id = $1',
}
const WRITE = { name: 'write', text: 'UPDATE products SET sold = sold + 1 WHERE id = $1' }

export default async function start({ url, mix, seed, ...options }) {
  const pool = new pg.Pool({ connectionString: url, max: CONNECTIONS, idleTimeoutMillis: 0 })
  const draw = streamOf(mix, seed * 1_000_003)
  let [queries, latencies] = [0, []]
  const cache = await valueCache({ ...options, isFleet: true }, async (key) => {
    queries++
    const [{ id, listing }] = (await pool.query({ ...READ, values: [key] })).rows
    return { ...listing, id: String(id) }
  })

  async function write(key) {
    await pool.query({ ...WRITE, values: [key] })
    await cache.delete(key)
  }

  /** Plays the stream's next calls. */
  async function round() {
    const calls = draw(CALLS)
    let next = 0
    async function caller() {
      while (next < CALLS) {
        const id = calls[next++]
        const start = performance.now()
        if (id < 0) await write(String(~id))
        else equal((await cache.get(String(id))).id, String(id))
        latencies.push(performance.now() - start)
      }
    }
    ;[queries, latencies] = [0, []]
    await Promise.all(Array.from({ length: CALLERS }, caller))
    return { queries }
  }

  return { round, latencies: () => latencies }
}
