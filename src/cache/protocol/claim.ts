import { checkAll, type Operation } from '../../store/operation'
import { expiryFor } from '../../store/store'
import { encodeHead, placeholder } from '../format/head'
import { deleteChunks } from './chunks'
import { Lease } from './lease'
import type { Busy, Lock } from './lock'
import { type Found, Snapshot } from './read'
import { counterIn } from './tags'

/** A claim keeps the head for at least this long, since other callers of the key may have a longer `generationTime`. */
const LEAST_PROLONGED = 600_000

export interface Terms {
  /** The id of the head that was found, or else the one to give a placeholder. */
  readonly headId: string
  readonly tagIds: readonly string[]
  /** The caller's policy, in milliseconds. */
  readonly policy: { ttl: number; staleTtl: number; staleIfError: number; generationTime: number }
  /** Undefined where callers generate side by side. */
  readonly lock: Lock | undefined
  readonly respectsCooling: boolean
}

/**
 * The second round trip of a miss: take the lock, make sure that there is a head to write against, and read again.
 * `changed`: the key no longer holds what was `found`. Rejects if the store fails.
 */
export async function claim(found: Found, terms: Terms): Promise<Lease | Busy | 'changed'> {
  const { location } = found.snapshot
  const { name, server } = location
  const { link, tags, journal } = server
  const { lock, policy } = terms
  const emptyLife = Math.max(60_000, 2 * policy.generationTime)
  // With no ttl, the generator may yet set one. The commit renews the tags if this guess is too short.
  const entryLife = policy.ttl === Infinity ? 0 : policy.ttl + Math.max(policy.staleTtl, policy.staleIfError)
  const likelyLife = Math.max(entryLife, emptyLife)

  // If another process creates a tag first, our placeholder has the wrong version, and the claim ends as `changed`.
  const { versions: proposed, created } = tags.createMissing(terms.tagIds, found.snapshot.tags, likelyLife)
  const writes: Operation[] = [...created.values()]
  const locking = lock?.add()
  if (locking) writes.push(locking)
  await link.barrier(writes)

  let expected = found.head
  let { tagIds } = terms
  let placing: Operation<boolean> | undefined
  if (expected) {
    // Keep the head through the generation. If it expired, the result could not be stored and another would start.
    writes.push(link.touch(name, expiryFor(Math.max(LEAST_PROLONGED, emptyLife, expected.times?.life ?? 0))))
    tagIds = [...new Set([...tagIds, ...expected.tags.map(([tagId]) => tagId)])]
  } else {
    // Processes that find no head each invent an id, and so each win a lock. This write decides between them. It has
    // the caller's tags, so that invalidating one lets later callers start a generation of their own.
    const { head, bytes } = encodeHead(name, placeholder(terms.headId, proposed))
    placing = link.writeOver(name, found.snapshot.item, bytes, expiryFor(emptyLife))
    writes.push(placing)
    expected = head
  }
  await link.barrier(writes)

  // Read again behind the lock, since its last holder may have stored a value after our first read.
  let snapshot = new Snapshot(location, tagIds, link.tellsCas ? placing : undefined)
  const lineNumber = journal.readNumber()
  await snapshot.answered
  checkAll(writes)
  if (found.invalidHead && placing?.result) deleteChunks(location, found.invalidHead)
  if (lock && !locking?.result && snapshot.stillHolds(expected)) {
    const taken = await lock.takeIfReleased(terms.respectsCooling)
    if (taken !== 'won') return taken
    snapshot = new Snapshot(location, tagIds)
    await snapshot.answered
  }
  const head = snapshot.stillHolds(expected)
  if (!head) {
    lock?.discard()
    // Our touch may have reached a newer head, and shortened its life.
    const life = (found.head && snapshot.head(expected)?.times?.life) ?? 0
    if (life > LEAST_PROLONGED) link.touch(name, expiryFor(life))
    return 'changed'
  }

  // A counter that is missing even now costs round trips of its own.
  const versions = snapshot.tags.versions() ?? (await tags.versionsOf(tagIds, likelyLife))
  const lastLine = counterIn(lineNumber) ?? (await journal.createCounter(lineNumber.result))
  return new Lease({ snapshot, head, versions, lastLine, created, lock, emptyLife })
}
