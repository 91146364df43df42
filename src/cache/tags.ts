import { counterIn, ensureCounter, stepsBetween } from './counters'
import type { Head, TagVersions } from './head'
import type { Link } from './link'

/** `stale`: softly invalidated. `void`: invalidated, or no longer known not to be. */
export type Standing = 'valid' | 'stale' | 'void'

/** A soft invalidation raises a tag's counter, and a hard one deletes it. So an evicted tag counts as invalidated. */
export function standingOf(tags: TagVersions, current: (tagId: string, index: number) => string | undefined): Standing {
  let standing: Standing = 'valid'
  for (const [index, [tagId, version]] of tags.entries()) {
    const steps = stepsBetween(version, current(tagId, index))
    if (steps === undefined) return 'void'
    if (steps > 0) standing = 'stale'
  }
  return standing
}

/** The current version of each tag, started where there is none. */
export async function versionsOf(link: Link, tagIds: readonly string[]): Promise<Map<string, string>> {
  const keys = tagIds.map((tagId) => link.context.names.tag(tagId))
  const items = await link.get(keys)
  const versions = await Promise.all(keys.map((key, index) => ensureCounter(link, key, items[index])))
  return new Map(tagIds.map((tagId, index) => [tagId, versions[index] as string]))
}

/** Whether `head` has a marker: an item that expires with its ttl, by the server's clock and so by nobody's own. */
export function hasMarker(head: Head): boolean {
  return head.kind === 'stored' && head.times?.ttl !== Infinity
}

/** Whether this round's records already show `head` to be valid. */
export function isKnownValid(link: Link, head: Head): boolean {
  const { records } = link.epoch
  if (hasMarker(head) && !records.has(head.id)) return false
  return head.tags.every(([tagId, version]) => records.get(tagId) === version)
}

/** Reads what `head` depends on. That was all written before it, so whatever is missing now has gone. */
export async function readStanding(link: Link, head: Head): Promise<Standing> {
  const { names } = link.context
  const keys = head.tags.map(([tagId]) => names.tag(tagId))
  if (hasMarker(head)) keys.push(names.marker(head.id))
  const stamp = link.epoch.stamp()
  const items = await link.get(keys)
  const standing = standingOf(head.tags, (_, index) => counterIn(items[index]))
  if (standing !== 'valid') return standing
  if (hasMarker(head) && !items.at(-1)) return 'stale'
  link.epoch.remember(stamp, head.id, '')
  for (const [tagId, version] of head.tags) link.epoch.remember(stamp, tagId, version)
  return standing
}
