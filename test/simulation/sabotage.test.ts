import { afterEach, expect, test, vi } from 'vitest'
import { Cache } from '../../src/cache/cache'
import { Copy } from '../../src/cache/process/copies'
import { Flight } from '../../src/cache/process/flight'
import { Limit } from '../../src/cache/process/limit'
import { Nested } from '../../src/cache/process/nested'
import { Notes } from '../../src/cache/process/notes'
import { Run } from '../../src/cache/process/run'
import { Scopes } from '../../src/cache/process/scope'
import { ChangeLog } from '../../src/cache/protocol/change-log'
import { InvalidationTimes } from '../../src/cache/protocol/invalidation-times'
import { Lease } from '../../src/cache/protocol/lease'
import { Lock } from '../../src/cache/protocol/lock'
import { Snapshot } from '../../src/cache/protocol/read'
import { Journal } from '../../src/cache/protocol/tag-journal'
import { Link } from '../../src/store/link'
import { examine, RULES } from './explore'
import { report } from './report'
import { Random } from './world/random'
import { drawScenario } from './world/scenario'

const MOST_RUNS = 2000

/** The result is written whatever has become of the head, and records no tags. */
function removeFence() {
  const { replace } = Lease.prototype
  vi.spyOn(Lease.prototype, 'readHeadAgain').mockImplementation(async function () {
    this.item = await this.server.link.get(this.location.name)
    return true
  })
  vi.spyOn(Lease.prototype, 'replace').mockImplementation(function (head, ...rest) {
    return replace.call(this, { ...head, tags: [] }, ...rest)
  })
}

const ignoreSecondRead = () =>
  vi.spyOn(Snapshot.prototype, 'stillHolds').mockImplementation(function (seen) {
    return this.head(seen)
  })

function leaveLocksToLapse() {
  vi.spyOn(Lock.prototype, 'release').mockImplementation(async function () {
    await this.lastStep
    this.stopRenewing()
  })
}

function removeBackOff() {
  vi.spyOn(Flight.prototype, 'cool').mockImplementation(function (_, outcome) {
    this.end(outcome)
  })
}

function trustEveryOrder() {
  vi.spyOn(Link.prototype, 'barrier').mockReturnValue(undefined)
}

/** A copy's freshness goes by the reader's clock alone. */
function ignoreServerClock() {
  vi.spyOn(Link.prototype, 'time').mockReturnValue({ earliest: 0, latest: 1e9 })
}

function rememberThroughInvalidations() {
  const { noteError } = Notes.prototype
  vi.spyOn(Notes.prototype, 'noteError').mockImplementation(function ({ location, job, tags }, failure) {
    noteError.call(this, { location, job, tags, startedAt: Infinity }, failure)
  })
}

function ignoreInnerTtl() {
  const { inherit } = Nested.prototype
  vi.spyOn(Nested.prototype, 'inherit').mockImplementation(function (run, reads, keys) {
    inherit.call(this, run, Object.assign(reads, { staleAt: Infinity }), keys)
  })
}

function ignoreInnerTags() {
  vi.spyOn(Nested.prototype, 'inherit').mockImplementation((run, reads) => {
    run.sources = { ...reads, tagIds: new Set() }
  })
}

function shareWithRefresh() {
  const { end } = Flight.prototype
  vi.spyOn(Flight.prototype, 'end').mockImplementation(function (outcome) {
    end.call(this, { validAt: 0, ...outcome, startedAt: Infinity })
  })
}

function setByDeleting() {
  vi.spyOn(Cache.prototype, 'set').mockImplementation(function ({ key }) {
    return this.delete(key, false, {})
  })
}

function announceNothing() {
  const { announce } = ChangeLog.prototype
  vi.spyOn(ChangeLog.prototype, 'announce').mockImplementation(function (_marks, soft) {
    return announce.call(this, [], soft)
  })
}

function forgetBodies() {
  const { append } = Link.prototype
  vi.spyOn(Link.prototype, 'append').mockImplementation(function (key, value) {
    return append.call(this, key, key.includes(':b:') ? Buffer.from(' ') : value)
  })
}

/** The notice goes with the announcement, after the invalidation has been applied. */
function giveNoticeLate() {
  const { giveNotice, announce } = ChangeLog.prototype
  vi.spyOn(ChangeLog.prototype, 'giveNotice').mockReturnValue({ marks: [], sent: Promise.resolve(true) })
  vi.spyOn(ChangeLog.prototype, 'announce').mockImplementation(async function (marks, soft, notices) {
    await announce.call(this, marks, soft)
    if (notices) await giveNotice.call(this, marks, soft).sent
  })
}

/** A value that was read too early only turns stale. */
const ignoreLagging = () => vi.spyOn(Copy.prototype, 'goneAt', 'get').mockReturnValue(Infinity)

function ignoreSoftLag() {
  const { lagEnds } = Run.prototype
  vi.spyOn(Run.prototype, 'lagEnds').mockImplementation(function () {
    return { ...lagEnds.call(this), soft: Infinity }
  })
}

/** An outer entry goes by neither its inner ones' windows nor their tags' invalidations. */
function ignoreInnerLag() {
  const { lagEnds } = Run.prototype
  vi.spyOn(Run.prototype, 'lagEnds').mockImplementation(function () {
    return this.sources ? { hard: Infinity, soft: Infinity } : lagEnds.call(this)
  })
}

function rememberPastWindow() {
  const { noteError } = Notes.prototype
  vi.spyOn(Notes.prototype, 'noteError').mockImplementation(function (run, failure) {
    noteError.call(this, run, { ...failure, goneAt: Infinity })
  })
}

function ignoreMarks() {
  vi.spyOn(InvalidationTimes.prototype, 'lastOf').mockImplementation(function () {
    return this.latestOfRecent
  })
}

const sendAtOnce = () =>
  vi.spyOn(Cache.prototype, 'afterTransaction').mockImplementation((send) => send().catch(() => {}))

const remove = (part, method, result) => () => vi.spyOn(part.prototype, method).mockReturnValue(result)

/** What is taken out of the cache, the rule that must then break, how it is done, and what a history needs to show it. */
const SABOTAGE = [
  ['the fence', 'no later call gets a value', removeFence],
  ['the fence', 'an older value never replaces a newer one', removeFence],
  ['the second read after the lock', 'none generates beside a holder or over a fresh value', ignoreSecondRead],
  ['renewal of the lock', 'a slow holder keeps the lock', remove(Lock, 'renewLater')],
  ['release of the lock', 'hands over at once', leaveLocksToLapse],
  ['the change log', 'no later call gets a value', announceNothing],
  ['notice of gaps in the change log', 'no later call gets a value', remove(ChangeLog, 'doubtAll'), 'chatter'],
  ['the journal', 'no later call gets a value', remove(Journal, 'validitySince', Promise.resolve('valid'))],
  ['the back-off', 'nobody retries within a second', removeBackOff, 'fail'],
  ['waiting for each step behind a proxy', 'promise', trustEveryOrder],
  ["the server's clock", 'nothing is fresh longer than', ignoreServerClock, 'skew'],
  ['the limit', 'a process never runs more', remove(Limit, 'hasRoomFor', true), 'limit'],
  ['knowing the inside of a generation', 'never waits for a slot', remove(Scopes, 'current'), 'nests'],
  ['the memory of errors', 'does not generate a cold key again', remove(Notes, 'noteError'), 'errorTtl'],
  ['the change log for errors', 'an invalidation ends the memory', rememberThroughInvalidations, 'errorTtl'],
  ["the inner entries' tags", 'made from an invalidated value', ignoreInnerTags, 'nests'],
  ["the inner entries' tags", 'made from a softly invalidated value', ignoreInnerTags, 'nests'],
  ["the inner entries' ttl", 'no outer entry is fresh past', ignoreInnerTtl, 'nests'],
  ['the start of a shared generation', 'generated after the call', shareWithRefresh, 'refresh'],
  ['the list of bodies', 'no chunk outlasts its head', forgetBodies, 'invalidate'],
  ['the write of a set', 'later calls get its value', setByDeleting, 'set'],
  ['the notice ahead of an invalidation', 'from before the write', giveNoticeLate, 'replica', 'lag'],
  ['the flag of a lagging value', 'from before the write', ignoreLagging, 'replica'],
  ['the window for errors', 'from before the write', rememberPastWindow, 'replica', 'errorTtl', 'answer'],
  ['the time of a gap', 'from before the write', remove(InvalidationTimes, 'noteGap'), 'replica', 'chatter'],
  ["the inner entries' windows", 'made from such a value', ignoreInnerLag, 'replica', 'nests'],
  ['the window of a soft invalidation', 'neither is fresh', ignoreSoftLag, 'replica'],
  ["other processes' notices", 'a later caller is told so', remove(InvalidationTimes, 'accept'), 'replica'],
  ['the marks of notices', 'keeps its ttl', ignoreMarks, 'replica'],
  ['the bypass in a transaction', 'nothing uncommitted', remove(Cache, 'bypassOf'), 'transactions'],
  ['the bypass in a transaction', 'what its own generator made', remove(Cache, 'bypassOf'), 'transactions'],
  ['waiting for the commit', 'read before its end', sendAtOnce, 'transactions'],
] as const

afterEach(() => vi.restoreAllMocks())

/** Histories without `needs`, troubles or features, can't show it and are passed over. */
async function firstBreach(words: string, needs: string[]) {
  const rules = RULES.filter((rule) => rule.includes(words))
  for (let seed = 1, runs = 0; runs < MOST_RUNS; seed++) {
    const { troubles, features } = drawScenario(new Random(seed))
    if (!needs.every((each) => [...troubles, ...features].includes(each))) continue
    runs++
    const broken = (await examine(seed, rules)).verdicts.find(({ breach }) => breach)
    if (broken) return report(seed, broken.rule)
  }
}

test.for(SABOTAGE)(
  'without %s, the simulation finds a seed that breaks: %s',
  { timeout: 180_000 },
  async ([, words, sabotage, ...needs]) => {
    sabotage()
    expect(await firstBreach(words, needs)).toMatch(/SIMULATION_SEED=\d+/)
  },
)
