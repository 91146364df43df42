import { Agent } from 'node:http'
import { setTimeout as pause } from 'node:timers/promises'
import { lineUp, PEERS, startApp } from '../support/contenders.mjs'
import { bodyFor } from '../support/data.mjs'
import { expectItem } from '../support/http.mjs'
import { printTable, withSpread } from '../support/report.mjs'
import { quantile, takeTurns } from '../support/rounds.mjs'
import { scope } from '../support/scope.mjs'
import { startStores } from '../support/servers.mjs'

const SETTINGS = { bytes: 1024, delay: 300, ttl: 1, stale: 60 }
const [PROCESSES, BURST, STEADY] = [4, 1000, { requests: 750, everyMilliseconds: 2 }]
/** One host, as behind a load balancer. */
const headers = { host: 'shop.localhost' }

/** Returns a function that takes a new key through a cold burst, an expired burst and steady traffic. */
function herdOn(fleet) {
  const agent = new Agent({ keepAlive: true, maxFreeSockets: BURST })
  const generations = async () => {
    const counts = await Promise.all(fleet.map((app) => app.generations()))
    return counts.reduce((sum, count) => sum + count)
  }
  let id = 0
  return async () => {
    const body = bodyFor(++id, SETTINGS.bytes)
    const ask = (index) => expectItem(fleet[index % fleet.length].port, id, body, { headers, agent })
    async function burst() {
      const before = await generations()
      await Promise.all(Array.from({ length: BURST }, (_, index) => ask(index)))
      // Until what was generated in the background has been stored, and has expired.
      await pause(SETTINGS.delay + SETTINGS.ttl * 1000 + 100)
      return (await generations()) - before
    }
    const [cold, expired] = [await burst(), await burst()]

    // At a fixed rate: a client that waits for each answer would send the least just when they are slow.
    const start = performance.now()
    const answers = []
    while (answers.length < STEADY.requests) {
      while (answers.length * STEADY.everyMilliseconds <= performance.now() - start) answers.push(ask(answers.length))
      await pause(1)
    }
    const latencies = await Promise.all(answers)
    agent.destroy()
    return { cold, expired, p99: quantile(latencies, 0.99), slowest: Math.max(...latencies) }
  }
}

export default function herd({ rounds, all }) {
  return scope(async (own) => {
    const settings = { ...SETTINGS, ...(await startStores(own)) }
    const herds = {}
    const setUps = [['dogpile'], ['dogpile', { background: true }], ...lineUp(PEERS, all).map((name) => [name])]
    for (const [name, more] of setUps) {
      const length = name === 'Varnish' ? 1 : PROCESSES
      const fleet = await Promise.all(Array.from({ length }, () => startApp(own, name, { ...settings, ...more })))
      herds[more ? `${name}, background` : name] = herdOn(fleet)
    }
    const samples = await takeTurns(herds, Math.ceil(rounds / 4))
    const row = ([name, results]) => {
      const column = (field, digits) =>
        withSpread(
          results.map((result) => result[field]),
          digits,
        )
      return [name, column('cold'), column('expired'), column('p99', 1), column('slowest')]
    }
    printTable(
      'Four processes (one Varnish) and a handler of 300 ms: generations per 1,000 requests at once, and latency at 500 a second',
      ['', 'cold', 'expired', 'p99 across an expiry, ms', 'slowest, ms'],
      Object.entries(samples).map(row),
    )
  })
}
