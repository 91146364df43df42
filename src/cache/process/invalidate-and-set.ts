import type { Subject } from '../events'
import { markOf } from '../format/change-log'
import { dependentsTagOf, EVERYTHING, groupIdOf, tagIdOf, versionsTagOf } from '../format/names'
import type { Job, Product, Result } from '../job'
import { claim } from '../protocol/claim'
import { invalidate } from '../protocol/invalidate-servers'
import type { Invalidation } from '../protocol/invalidator'
import { Lease } from '../protocol/lease'
import type { Location, Server } from '../protocol/servers'
import { Caller } from './caller'
import { Copy } from './copies'
import { type Core, reportStoreError } from './core'
import { NO_LAG } from './lag'
import { Run } from './run'
import { prepare, save } from './save'
import { readView } from './view'

export interface Target {
  readonly tags?: readonly string[]
  readonly groups?: readonly string[]
  readonly everything?: boolean
  readonly soft?: boolean
}

/** A generation or another `set` may replace the head first. */
const SET_TRIES = 4

export function invalidateKey(
  core: Core,
  key: string,
  soft: boolean,
  subject: Partial<Subject>,
  spares?: Invalidation['spares'],
): Promise<void> {
  const { plainName, server } = locate(core, key)
  const tagIds = core.isNested ? [dependentsTagOf(plainName)] : []
  return send(core, { heads: [plainName], tagIds, soft, spares }, { home: server, subject })
}

export function invalidateTags(
  core: Core,
  { tags = [], groups = [], everything, soft = false }: Target,
): Promise<void> {
  const tagIds = everything ? [EVERYTHING] : [...tags.map(tagIdOf), ...groups.map(groupIdOf)]
  // No generator can add a group or the tag of everything as it runs, so the journal need not list those.
  return send(core, { heads: [], tagIds, soft }, { writesJournal: tags.length > 0 })
}

/** Stores a product, and invalidates the key as `delete` does but for the new entry. If it can't be stored, it is a `delete`. */
export async function set<T>(core: Core, job: Job<T>, product: Product): Promise<void> {
  const location = locate(core, job.key)
  // A generation may begin once the entry is written, and be spared with it. So `replicaLag` needs a notice before that.
  if (!location.server.isDown) location.server.changes.giveNotice([markOf(location.plainName)], false)
  const isStored = (await overwrite(core, new Caller(core, job), product)) && location.isCurrent
  const spares = location.hasVersion ? 'versions' : 'head'
  await invalidateKey(core, job.key, false, job.subject, isStored ? spares : undefined)
}

/** Marks stale what a refresh has outdated. */
export async function afterRefresh<T>(core: Core, job: Job<T>, result: Result<T>): Promise<void> {
  const { entry } = result
  const wasSuperseded =
    result.outcome === 'generated' && !result.stored && entry instanceof Copy && entry.kind === 'stored'
  // The refresh may have lost to an older generation that it took over from. That value must not stay fresh.
  const winner = wasSuperseded ? (await readView(core, new Caller(core, job))).copy : undefined
  if (winner && !winner.times.wasSet) await invalidateKey(core, job.key, true, job.subject)
  else if (core.isNested) {
    const tagIds = [dependentsTagOf(locate(core, job.key).plainName)]
    await send(core, { heads: [], tagIds, soft: true }, { subject: job.subject })
  }
}

export function locate({ servers, copies }: Core, key: string): Location {
  return servers.locate(key, copies.get(key)?.location)
}

/**
 * Commits a product as a generation would, but takes no lock: replacing the head makes any holder's commit fail.
 * False if the store did not take it, or an invalidation came meanwhile.
 */
async function overwrite<T>(core: Core, caller: Caller<T>, product: Product): Promise<boolean> {
  const { job } = caller
  let lost: Lease | undefined
  for (let tries = 0; tries < SET_TRIES; tries++) {
    const { location, found, copy } = await readView(core, caller)
    // Try again only after losing to another write. After an invalidation, the value may be out of date. A `set` with
    // a version invalidates the head that it lost to by resetting a tag, so there the tags have to tell.
    if (!found || (lost && found.head?.kind !== 'stored' && !(await lost.keepsResetTags()))) return false
    const named = caller.tagsAt(location)
    const headId = found.head?.id ?? core.runtime.uniqueId()
    const terms = { headId, tagIds: named.set.ids, policy: job.policy, lock: undefined, respectsCooling: false }
    const lease = await claim(found, terms).catch((error) =>
      reportStoreError(core, location.server, job.subject, error),
    )
    if (!lease) return false
    if (!(lease instanceof Lease)) continue
    const run = new Run(job, location, named, copy, core.runtime.now())
    const resetsTag = location.hasVersion ? versionsTagOf(location.plainName) : undefined
    const { status, isStored } = await save(core, run, lease, prepare(core, run, product, NO_LAG, true), resetsTag)
    if (status !== 'superseded' || core.isClosed) return status === 'committed' && isStored
    lost = lease
  }
  return false
}

function send(
  core: Core,
  invalidation: Invalidation,
  { home, subject = {}, writesJournal = false }: { home?: Server; subject?: Partial<Subject>; writesJournal?: boolean },
): Promise<void> {
  const onMissed = (server: Server, error: unknown): void => reportStoreError(core, server, subject, error)
  const { servers, isNested } = core
  const start = (): Promise<void> => invalidate(servers, invalidation, { home, isNested, writesJournal, onMissed })
  if (!isNested) return start()
  // Equal calls in one turn would go out in the same round trips. One does for all, which keeps its pending notes short.
  return core.invalidations.shareThisTurn(JSON.stringify(invalidation), start)
}
