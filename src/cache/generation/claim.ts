import { checkAll, type Operation } from '../../store/operation'
import { expiryFor } from '../../store/store'
import type { Context } from '../context'
import { encodeHead, placeholder, type StoredHead, type TagVersions } from '../entry/head'
import { Snapshot } from '../entry/snapshot'
import { counterIn } from '../invalidation/counters'
import { lifeOfPlaceholder, likelyLife, type Policy } from '../policy'
import type { Place } from '../servers'
import { Fence } from './fence'
import type { Lock } from './lock'

/** Callers of one key may differ in `generationTime`, and the briefest must not cut short the head of the slowest. */
const LEAST_PROLONGED = 600_000

interface Claim {
  readonly place: Place
  /** The first read, and the valid head that it found. */
  readonly snapshot: Snapshot
  readonly head: StoredHead | undefined
  /** That head's id, or the one for a placeholder. */
  readonly headId: string
  readonly tagIds: readonly string[]
  readonly policy: Policy
  /** Undefined where callers generate side by side. */
  readonly lock: Lock | undefined
  readonly respectsCooling: boolean
}

/** `changed`: the key no longer holds what was read. `held`, `cooling`: the lock is another's. */
export type LostClaim = 'changed' | 'held' | 'cooling'

/** The second round trip of a miss: take the lock, make sure that there is a head to write against, and read again. */
export async function claim(context: Context, wanted: Claim): Promise<Fence | LostClaim> {
  const { place, snapshot, policy, lock } = wanted
  const { link, tags, journal } = place.server
  const { proposed, started, writes } = startMissingTags(wanted)
  const locking = lock?.add()
  if (locking) writes.push(locking)
  if (!link.isOrdered) await Promise.all(writes)

  // The head to write against: the one that was read, or else a placeholder.
  let expected = wanted.head
  let standsForRead: Operation | undefined
  if (expected) writes.push(prolong(place, expected, policy))
  else {
    // A and B both find no head. Each invents an id, and so wins a lock of its own: this write decides between them.
    // It carries the job's tags, so that invalidating one makes later callers start a generation of their own.
    const { head, bytes } = encodeHead(place.name, placeholder(wanted.headId, proposed))
    // An `add`, or a `cas` over a void head.
    const placing = link.writeOver(place.name, snapshot.item, bytes, expiryFor(lifeOfPlaceholder(policy)))
    writes.push(placing)
    // If its reply carries the cas, the head need not be read back.
    if (link.tellsCas) standsForRead = placing
    expected = head
  }
  if (!link.isOrdered) await Promise.all(writes)

  // A reads a stale head. B stores a new value and releases the lock. A wins it, and would generate again: so read once more.
  const tagIds = wanted.head
    ? [...new Set([...wanted.tagIds, ...expected.tags.map(([tagId]) => tagId)])]
    : wanted.tagIds
  let second = Snapshot.read(place, tagIds, standsForRead)
  // A generator may add tags, whose invalidations are then looked for in the journal, from this line on.
  const lineNumber = journal.readNumber()
  // It awaits the whole trip, so the writes and the number have been answered too.
  await second.answered
  checkAll(writes)
  if (lock && !locking?.result && second.stillHolds(expected)) {
    // There is a lock. One more trip shows whether it is held, or was let go and can be taken.
    const state = await lock.takeOver(wanted.respectsCooling)
    if (state !== 'won') return state
    second = Snapshot.read(place, tagIds)
    await second.answered
  }
  const head = second.stillHolds(expected)
  if (!head) {
    // The head does not have the id that we expect: another's placeholder or value came first, or an invalidation.
    lock?.discard()
    if (wanted.head) restoreExpiry(place, second.head(expected))
    return 'changed'
  }

  // A counter that is missing even now costs round trips of its own.
  const versions = second.tags.versions() ?? (await tags.versionsOf(tagIds, likelyLife(policy)))
  const lastLine = counterIn(lineNumber) ?? (await journal.startNumbers(lineNumber.result))
  return new Fence(context, place, { snapshot: second, head, versions, lastLine, started })
}

interface TagStarts {
  /** The versions of the job's tags, as far as the first read shows them, and those that the starts are to set. */
  readonly proposed: TagVersions
  readonly started: readonly string[]
  readonly writes: Operation[]
}

/** If another process starts a tag first, our placeholder has the wrong version, and the claim is made anew. */
function startMissingTags({ place, snapshot, tagIds, policy }: Claim): TagStarts {
  const started: string[] = []
  const writes: Operation[] = []
  const found = snapshot.tags.ids === tagIds && snapshot.tags.versions()
  if (found) return { proposed: found, started, writes }
  const { tags } = place.server
  const versions: [string, string][] = []
  tagIds.forEach((tagId, index) => {
    const read = snapshot.tags.of(tagId, index)
    if (!read) return
    let version = counterIn(read)
    if (version === undefined) {
      const start = tags.start(tagId, read.result, likelyLife(policy))
      started.push(tagId)
      writes.push(start.write)
      version = start.version
    }
    versions.push([tagId, version])
  })
  return { proposed: versions, started, writes }
}

/** A head that expired during the generation would void it, and let a second one start. */
function prolong({ name, server }: Place, { times }: StoredHead, policy: Policy): Operation {
  return server.link.touch(name, expiryFor(Math.max(LEAST_PROLONGED, lifeOfPlaceholder(policy), times?.life ?? 0)))
}

/** B stores a value for a day, just before A's `prolong` arrives to give it ten minutes. */
function restoreExpiry({ name, server }: Place, head: StoredHead | undefined): void {
  const life = head?.times?.life ?? 0
  if (life > LEAST_PROLONGED) server.link.touch(name, expiryFor(life))
}
