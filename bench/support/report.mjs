import { TRAFFIC_PEERS } from './contenders.mjs'
import { bestOf, median, quantile, ratios } from './rounds.mjs'

export const figure = (number, digits = 0) =>
  number.toLocaleString('en', { minimumFractionDigits: digits, maximumFractionDigits: digits })

/** The median, and the middle half of the rounds. */
export function withSpread(samples, digits) {
  const [middle, low, high] = [median(samples), quantile(samples, 0.25), quantile(samples, 0.75)].map((each) =>
    figure(each, digits),
  )
  return low === high ? middle : `${middle} (${low}–${high})`
}

/** As Markdown, ready for the manual. */
export function printTable(title, headings, rows) {
  const widths = headings.map((_, column) => Math.max(3, ...[headings, ...rows].map((row) => row[column].length)))
  const line = (cells) => `| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`
  console.log([`\n${title}\n`, ...[headings, headings.map(() => '---'), ...rows].map(line)].join('\n'))
}

/** Each contender's rate, and its ratio to the `baseline` samples. */
export function printRates(title, [unit, comparison], samples, baseline) {
  const row = ([name, rates]) => [name, figure(median(rates)), withSpread(ratios(rates, baseline), 2)]
  printTable(title, ['', unit, comparison], Object.entries(samples).map(row))
}

/** A column for each mix. `byMix` holds each one's samples, by contender. */
export function printByMix(title, byMix, cell) {
  const columns = Object.values(byMix)
  const rows = Object.keys(columns[0]).map((name) => [name, ...columns.map((samples) => cell(samples, name))])
  printTable(title, ['', ...Object.keys(byMix)], rows)
}

/** Rates, each with its share of the best of `rivals`. */
export function printMixes(title, byMix, rivals = TRAFFIC_PEERS) {
  const cell = (samples, name) =>
    `${figure(median(samples[name]))}: ${withSpread(ratios(samples[name], bestOf(samples, rivals)), 2)}`
  printByMix(title, byMix, cell)
}
