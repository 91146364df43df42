import { element } from './element.mjs'

const OUTCOMES = ['generated', 'waited', 'fresh', 'stale', 'failed']
/** The chart spans 1 ms to 10 s. */
const DECADES = 4

const format = (milliseconds) =>
  milliseconds < 1000 ? `${Math.round(milliseconds)} ms` : `${(milliseconds / 1000).toFixed(1)} s`

function barOf({ outcome, milliseconds }) {
  const bar = element('i', { className: outcome, title: `${outcome}, ${format(milliseconds)}` })
  bar.style.height = `${Math.min(Math.max(Math.log10(milliseconds) / DECADES, 0.03), 1) * 100}%`
  return bar
}

/** The card of one herd. `add` draws answers as they come in. */
export function herdCard(title, size) {
  const card = document.querySelector('#herd').content.firstElementChild.cloneNode(true)
  const part = (selector) => card.querySelector(selector)
  const answers = []
  part('h2').textContent = title
  part('.bars').style.setProperty('--size', size)

  function add(batch) {
    answers.push(...batch)
    answers.sort((a, b) => a.milliseconds - b.milliseconds)
    part('.bars').replaceChildren(...answers.map(barOf))

    const { queries } = batch.at(-1)
    part('.queries strong').textContent = queries
    part('.queries span').textContent = queries === 1 ? 'database query' : 'database queries'
    const [median, slowest] = [answers[answers.length >> 1], answers.at(-1)].map((each) => format(each.milliseconds))
    part('.latency').textContent = `median ${median} · slowest ${slowest}`

    const counts = OUTCOMES.flatMap((outcome) => {
      const count = answers.filter((answer) => answer.outcome === outcome).length
      return count === 0 ? [] : element('li', { className: outcome, textContent: `${count} ${outcome}` })
    })
    part('.outcomes').replaceChildren(...counts)
    part('.chart').setAttribute('aria-label', `Latency of ${answers.length} requests, up to ${slowest}`)
  }

  return { card, add }
}
