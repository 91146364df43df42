import { fork } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { tether } from '../../scripts/child.mjs'
import { until } from './until'

/**
 * Starts `size` real processes, each with the built plugin registered with `options`. They end with the test.
 *
 * `node.run(fn, ...args)` runs `fn(tools, ...args)` in a process, from its source: it can't use what is around it.
 * `routes(tools)` runs there before the app is ready. The tools are `app`, `state`, `pause(ms)`, `realNow()`,
 * `gate(name)`, which resolves at `node.open(name)`, and `report(name, detail)`, which shows in `fleet.reports(name)`.
 * `MemcachedClient` and `load(package)` are there too. The plugin's log lines are reported as `log`. `options.redis` is a description
 * for `openRedis`.
 */
export async function startFleet(size, options, { clockOffsets = [], routes } = {}) {
  const reports = []
  const settings = (index) => ({ index, options, clockOffset: clockOffsets[index] ?? 0, routes: routes?.toString() })
  const nodes = await Promise.all(
    Array.from({ length: size }, (_, index) => startNode(index, settings(index), reports)),
  )
  const named = (name) => reports.filter((report) => report.name === name)
  return {
    nodes,
    /** Each is `{ name, detail, at, node }`: `at` by the true clock, `node` an index. */
    reports: named,
    reported: (name, count = 1) => until(() => named(name).length >= count && named(name)),
    runAll: (fn, ...args) => Promise.all(nodes.map((node) => node.run(fn, ...args))),
    open(gate) {
      for (const node of nodes) node.open(gate)
    },
  }
}

async function startNode(index, settings, reports) {
  const child = fork(join(import.meta.dirname, 'fleet-node.mjs'), [JSON.stringify(settings)], {
    serialization: 'advanced',
    execArgv: [],
  })
  // A frozen process would not notice that the test run has gone.
  tether(child)
  const calls = new Map()
  const answer = (id) => new Promise((resolve, reject) => calls.set(id, { resolve, reject }))
  child.on('message', ({ id, value, error, report }) => {
    if (report) reports.push({ ...report, node: index })
    else if (error) calls.get(id).reject(Object.assign(new Error(error.message), error))
    else calls.get(id).resolve(value)
  })
  child.on('error', () => {})
  const exit = once(child, 'exit').catch(() => {})
  const kill = () => child.kill('SIGKILL') && exit
  onTestFinished(kill)
  await Promise.race([answer(0), exit.then(() => Promise.reject(new Error('A fleet process did not start')))])
  return {
    /** Never settles if the process is killed first. */
    run(fn, ...args) {
      const id = calls.size
      child.send({ id, source: fn.toString(), args })
      return answer(id)
    },
    open: (gate) => child.connected && child.send({ open: gate }),
    kill,
    /** Resolves with `[code, signal]`. */
    exit,
    freeze: () => child.kill('SIGSTOP'),
    thaw: () => child.kill('SIGCONT'),
  }
}
