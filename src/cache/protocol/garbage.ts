import type { Link } from '../../store/link'
import type { Operation, Operations, Read } from '../../store/operation'
import { decodeHead } from '../format/head'
import { decodeBodies, encodeBodies, type ListedBody } from '../format/items'
import type { Names } from '../format/names'

/*
 * A store may evict nothing, so chunks are deleted once no head can name them. They are named after their head, which
 * may be gone by then: `delete` removes it unread, and its writer may have died before storing it. So each key has a list
 * of its bodies, which outlasts the head.
 */

const TRIES = 3
/** An empty list is left to expire. Deleting it could lose a body that has just been added. */
const EMPTY_LIST_SECONDS = 60

/**
 * Adds a body to its key's `list`, which has just been asked for. Call it before writing the chunks, and check afterwards
 * that the `append` has succeeded. The list is kept for `seconds`, or for longer if it turns out to have a body that needs that.
 */
export async function listBody(
  link: Link,
  list: Read,
  body: ListedBody,
  seconds: number,
): Promise<{ append: Operation }> {
  const { key } = list
  await link.barrier([link.writeOver(key, undefined, encodeBodies([]), seconds)])
  const append = link.append(key, encodeBodies([body]))
  void link.touch(key, seconds).answered.then(() => {
    const isOutlasted = (other: ListedBody): boolean => (other.seconds || Infinity) > (seconds || Infinity)
    const longer = list.error ? [] : decodeBodies(list.text).filter(isOutlasted)
    if (longer.length > 0) link.touch(key, secondsFor(longer))
  })
  return { append }
}

/** Deletes a body that no head names, or ever will. Then it collects the rest of that key's garbage. Nobody waits. */
export function discardBody(link: Link, names: Names, name: string, id: string, count: number): void {
  for (const key of names.chunks(id, count)) link.delete(key)
  void collectGarbage(link, names, name, link.get(names.bodies(name)), id)
}

/**
 * Deletes the bodies in `list` that the key's head does not name, and that can no longer replace it. It is safe at any
 * time, since a head's id never returns. It never fails: what is left stays listed, for the next call.
 */
export async function collectGarbage(
  store: Operations,
  names: Names,
  name: string,
  list: Read,
  discardedId?: string,
): Promise<void> {
  try {
    for (let tries = 0; tries < TRIES; tries++) {
      if (tries > 0) list = store.get(list.key)
      await list.answered
      const bodies = decodeBodies(list.text)
      if (bodies.length === 0) return
      // Read the head after the list, or a body could be taken for garbage because its head is newer.
      const headId = decodeHead(name, (await store.get(name))?.value)?.id
      const live = bodies.filter(({ id, replaces }) => id !== discardedId && (id === headId || replaces === headId))
      // A discarded body that was not listed, as none of the last release's is, may still have lengthened the list's life.
      if (live.length === bodies.length && discardedId === undefined) return
      const dead = bodies.filter((body) => !live.includes(body))
      await Promise.all(dead.flatMap(({ id, count }) => names.chunks(id, count).map((key) => store.delete(key))))
      if (await store.writeOver(list.key, list.result, encodeBodies(live), secondsFor(live))) return
    }
  } catch {}
}

/** A list lasts as long as its longest-lived body. */
function secondsFor(bodies: readonly ListedBody[]): number {
  const each = bodies.map(({ seconds }) => seconds)
  return each.includes(0) ? 0 : Math.max(EMPTY_LIST_SECONDS, ...each)
}
