import { CEILING, OURS } from './contenders.mjs'
import { median, quantile } from './rounds.mjs'

const [LABELS, PANEL, GAP, TOP, ROW] = [200, 280, 50, 66, 26]

function drawPanel(title, shares, left, scale) {
  const x = (share) => (left + share * scale).toFixed(1)
  const bars = shares.map(([name, samples], row) => {
    const [low, middle, high] = [quantile(samples, 0.25), median(samples), quantile(samples, 0.75)]
    const y = TOP + row * ROW
    const fill = name in OURS ? '#0b6bcb' : '#a9b2bc'
    return `<rect x="${left}" y="${y}" width="${(middle * scale).toFixed(1)}" height="18" fill="${fill}"/>
<path d="M${x(low)} ${y + 9}H${x(high)}" stroke="#1c2430"/>
<text x="${x(high)}" dx="6" y="${y + 14}" stroke="#fff" stroke-width="4" paint-order="stroke">${middle.toFixed(2)}</text>`
  })
  const ceiling = `<path d="M${x(1)} ${TOP - 4}v${shares.length * ROW}" stroke="#1c2430" stroke-dasharray="3 3"/>`
  return [`<text x="${left}" y="${TOP - 10}" font-weight="bold">${title}</text>`, ceiling, ...bars].join('\n')
}

/** `panels` maps a title to each contender's shares of the ceiling, round by round. */
export function drawChart(panels) {
  const drawn = Object.entries(panels).map(([title, shares]) => ({
    title,
    shares: Object.entries(shares).filter(([name]) => name !== CEILING),
  }))
  const most = Math.max(1, ...drawn.flatMap(({ shares }) => shares.map(([, samples]) => quantile(samples, 0.75))))
  const labels = drawn[0].shares.map(
    ([name], row) => `<text x="${LABELS - 10}" y="${TOP + row * ROW + 14}" text-anchor="end">${name}</text>`,
  )
  const [width, height] = [LABELS + drawn.length * (PANEL + GAP), TOP + labels.length * ROW + 8]
  const title = 'Route hits per second, as a share of Fastify sending a ready Buffer (dashed)'
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="13" fill="#1c2430">
<title>${title}</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="${LABELS}" y="26" font-size="15">${title}</text>
${labels.join('\n')}
${drawn.map(({ title, shares }, index) => drawPanel(title, shares, LABELS + index * (PANEL + GAP), PANEL / most)).join('\n')}
</svg>
`
}
