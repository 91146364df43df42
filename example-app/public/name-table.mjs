import { element } from './element.mjs'

function rowOf([name, { hits, staleHits, misses, verifications, mismatches }]) {
  const row = element('tr', { className: mismatches > 0 ? 'error' : '' })
  const cells = [hits + staleHits, misses, verifications, mismatches].map((count) =>
    element('td', { textContent: count }),
  )
  row.append(element('th', { scope: 'row', textContent: name }), ...cells)
  return row
}

/** Fills the table from `statsByName()`, and tells of the last `mismatch` event. */
export function showNames({ statsByName, lastMismatch }) {
  document.getElementById('names').replaceChildren(...Object.entries(statsByName).map(rowOf))
  const note = document.getElementById('mismatch')
  const text = lastMismatch
    ? `verify caught ${lastMismatch.url}: the cache and the database differed at ${lastMismatch.path}.`
    : ''
  // A screen reader would announce it again at each change.
  if (note.textContent !== text) note.textContent = text
}
