import { equal } from 'node:assert/strict'
import { once } from 'node:events'
import { get } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { gunzipSync } from 'node:zlib'

/** Asks for an item, throws unless the answer is `body`, and resolves with the milliseconds that it took. */
export async function expectItem(port, id, body, { headers = {}, agent } = {}) {
  const start = performance.now()
  const [response] = await once(get({ host: '127.0.0.1', port, path: `/items/${id}`, headers, agent }), 'response')
  const bytes = await buffer(response)
  const took = performance.now() - start
  equal(response.statusCode, 200)
  equal(String(headers['accept-encoding'] ? gunzipSync(bytes) : bytes), body)
  return took
}
