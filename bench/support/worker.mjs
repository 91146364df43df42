// Every contender gets a process of its own, so that none inherits another's heap or compiled code.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { end, tether } from '../../scripts/child.mjs'

/**
 * Starts `workers/<name>.mjs` and gives `options` to its default export. `call` runs a method of what that returned,
 * one at a time.
 */
export async function startWorker(name, options, execArgv = []) {
  // A busy server is never idle, and V8 would shrink a contender's heap while it waits for its turn.
  const flags = ['--no-memory-reducer', ...execArgv]
  const child = tether(fork(new URL('worker-main.mjs', import.meta.url), [name], { execArgv: flags }))
  const died = once(child, 'exit').then(() => [{ error: 'it ended' }])
  async function call(method, ...args) {
    child.send({ method, args })
    const [{ result, error }] = await Promise.race([once(child, 'message'), died])
    if (error) throw new Error(`${options.contender ?? name}: ${error}`)
    return result
  }
  await call('start', options)
  return { call, stop: () => end(child) }
}
