import type { History, Incident, Leftover } from '../world/history'
import type { Check } from './facts'

/** What can stop a process from cleaning up, or take a head away unseen. */
const FAULTS: Incident['kind'][] = ['crash', 'close', 'cut', 'late', 'evict', 'refuse']

const met = ({ incidents }: History, { server }: Leftover, kinds: Incident['kind'][]) =>
  incidents.some((each) => kinds.includes(each.kind) && (each.server ?? server) === server)

const isListed = ({ leftovers }: History, { id }: Leftover) => leftovers.some(({ text }) => text?.includes(`${id}:`))

export const garbage: Record<string, Check> = {
  'without a fault, no chunk outlasts its head, however that went'(history, verify) {
    for (const item of history.leftovers) {
      if (item.type === 'c' && !met(history, item, FAULTS)) verify(!item.lacksHead, item)
    }
  },

  'a chunk that is left over or never expires stays listed, unless the list is evicted or a command comes late'(
    history,
    verify,
  ) {
    for (const item of history.leftovers) {
      const needsList = item.lacksHead || (item.type === 'c' && !item.expires)
      if (needsList && item.wasListed && !met(history, item, ['evict', 'late'])) verify(isListed(history, item), item)
    }
  },

  'all expires, but for the items of the namespace, tags, and what belongs to a value without a ttl'(history, verify) {
    const hasNoTtl = history.scenario.times.ttl === Infinity
    for (const item of history.leftovers) {
      const { type, id, text } = item
      const namesChunks = history.leftovers.some((each) => each.type === 'c' && text?.includes(`${each.id}:`))
      const isOfValue = type === 'b' ? namesChunks || met(history, item, FAULTS) : ['h', 'c', 't'].includes(type)
      verify(item.expires || type === 'epoch' || type === 'seq' || id === 'all' || (hasNoTtl && isOfValue), item)
    }
  },
}
