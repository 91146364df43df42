import { writeFileSync } from 'node:fs'
import { drawChart } from '../support/chart.mjs'
import { CEILING, lineUp, OURS, PEERS } from '../support/contenders.mjs'
import { figure, printTable, withSpread } from '../support/report.mjs'
import { median, ratios, withRestarts } from '../support/rounds.mjs'
import { routeHits } from '../support/route-hits.mjs'

const SIZES = { '1 KB': 1024, '100 KB': 102_400 }

export default async function routes({ rounds, chart, all }) {
  const names = lineUp([CEILING, ...Object.keys(OURS), ...PEERS], all)
  const sizes = Object.entries(SIZES).slice(0, all ? undefined : 1)
  const apps = Object.fromEntries(names.map((name) => [name, {}]))
  const rows = names.map((name) => [name])
  const panels = {}
  for (const [size, bytes] of sizes) {
    const samples = await withRestarts(all ? 2 * rounds : rounds, (rounds) => routeHits(apps, { rounds, bytes }))
    panels[size] = Object.fromEntries(names.map((name) => [name, ratios(samples[name], samples[CEILING])]))
    for (const row of rows) row.push(figure(median(samples[row[0]])), withSpread(panels[size][row[0]], 2))
  }
  const headings = sizes.flatMap(([size]) => [`${size}, hits/s`, 'of the ceiling'])
  printTable('Route hits', ['', ...headings], rows)
  if (chart) writeFileSync(chart, drawChart(panels))
}
