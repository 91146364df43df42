import { batchesOf, call } from './api.mjs'
import { element } from './element.mjs'
import { herdCard } from './herd-card.mjs'
import { showNames } from './name-table.mjs'

const HERDS_SHOWN = 6
const POLL_TIME = 1000
const $ = (id) => document.getElementById(id)

/** What was done to the report since the last cached herd, for the next one's title. */
let trouble
let fired = 0

async function showState() {
  const state = await (await call('state')).json()
  const { store, queries, stats } = state
  const counters = {
    Store: store,
    'Database queries': queries,
    Hits: stats.hits,
    'Stale hits': stats.staleHits,
    Waits: stats.waits,
    Generations: stats.generations,
    'Failed generations': stats.generationErrors,
  }
  $('counters').replaceChildren(
    ...Object.entries(counters).flatMap(([name, value]) => [
      element('dt', { textContent: name }),
      element('dd', { textContent: value }),
    ]),
  )
  showNames(state)
  return state
}

/** If the server has gone, the next action says so. */
async function poll() {
  if (!document.hidden) await showState().catch(() => {})
  setTimeout(poll, POLL_TIME)
}

async function fire(cached) {
  const size = Number($('size').value)
  const title = [cached ? 'Cache on' : 'Cache off', cached && trouble, $('failing').checked && 'database failing']
  const { card, add } = herdCard(`${++fired}. ${title.filter(Boolean).join(', ')}`, size)
  if (cached) trouble = undefined
  $('herds').prepend(card)
  $('herds').children[HERDS_SHOWN]?.remove()
  // Two herds at once would count each other's queries.
  $('fire').disabled = true
  try {
    for await (const batch of batchesOf(await call('herd', { cached, size }))) add(batch)
    return cached ? 'Fire again, or make trouble first.' : 'Every request ran its own query. Now turn the cache on.'
  } catch (error) {
    card.remove()
    throw error
  } finally {
    $('fire').disabled = false
    card.removeAttribute('aria-busy')
  }
}

async function invalidate(soft) {
  await call('invalidate', { soft })
  trouble = soft ? 'marked stale' : 'invalidated'
  return soft
    ? 'Marked stale, as if it had expired. One request will regenerate; the rest get the old report.'
    : 'Invalidated: the old report is gone. One request will generate; the rest wait for it.'
}

async function forget() {
  const { price } = await (await call('forget', {})).json()
  return `A ball now costs $${price}, but most of 100 shoppers got an old price. Watch the table: verify reports it in 2 s.`
}

async function setFailing(failing) {
  await call('database', { failing })
  return failing
    ? 'Every query now fails. Mark the report stale and fire: the old one stands in.'
    : 'The database works again.'
}

/** Runs an action, brings the counters up to date, and shows what the action said or why it failed. */
async function run(action) {
  try {
    const message = await action()
    $('failing').checked = (await showState()).failing
    $('message').textContent = message
    $('message').className = ''
  } catch (error) {
    $('message').textContent = error.message
    $('message').className = 'error'
  }
}

$('uncached').onclick = () => run(() => fire(false))
$('cached').onclick = () => run(() => fire(true))
$('stale').onclick = () => run(() => invalidate(true))
$('invalidate').onclick = () => run(() => invalidate(false))
$('forget').onclick = () => run(forget)
$('failing').onchange = ({ target }) => run(() => setFailing(target.checked))
run(() => 'Try it with the cache off, then twice with the cache on.')
setTimeout(poll, POLL_TIME)
