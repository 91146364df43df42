import { afterEach, expect, test, vi } from 'vitest'
import { Epoch } from '../../src/cache/epoch'
import { Fence } from '../../src/cache/fence'
import { Flight } from '../../src/cache/flight'
import { Lock } from '../../src/cache/lock'
import { examine } from './explore'
import { report } from './report'

const MOST_RUNS = 2000

function removeFence() {
  vi.spyOn(Fence.prototype, 'verify').mockResolvedValue({ tags: [], soft: false })
  vi.spyOn(Fence.prototype, 'replace').mockImplementation(function (bytes, seconds) {
    const { link, name } = this.place
    return link.run((shard) => shard.set(name, bytes, seconds)).then(() => true)
  })
}

const ignoreSecondRead = () => vi.spyOn(Fence, 'isSame').mockReturnValue(true)

function leaveLocksToLapse() {
  vi.spyOn(Lock.prototype, 'release').mockImplementation(async function () {
    this.cancelRenewal?.()
  })
}

function removeBackOff() {
  vi.spyOn(Flight.prototype, 'cool').mockImplementation(function (_, outcome) {
    this.end(outcome)
  })
}

/** What is taken out of the cache, the rule that must then break, and how it is done. */
const SABOTAGE = [
  ['the fence', 'no later call gets a value', removeFence],
  ['the fence', 'an older value never replaces a newer one', removeFence],
  ['the second read after the lock', 'none generates beside a holder or over a fresh value', ignoreSecondRead],
  [
    'renewal of the lock',
    'a slow holder keeps the lock',
    () => vi.spyOn(Lock.prototype, 'renewLater').mockReturnValue(),
  ],
  ['release of the lock', 'hands over at once', leaveLocksToLapse],
  ['the epoch', 'no later call gets a value', () => vi.spyOn(Epoch.prototype, 'raise').mockResolvedValue()],
  ['the back-off', 'nobody retries within a second', removeBackOff],
] as const

afterEach(() => vi.restoreAllMocks())

async function firstBreach(words: string) {
  for (let seed = 1; seed <= MOST_RUNS; seed++) {
    const broken = (await examine(seed)).verdicts.find(({ rule, breach }) => breach && rule.includes(words))
    if (broken) return report(seed, broken.rule)
  }
}

test.for(SABOTAGE)(
  'without %s, the simulation finds a seed that breaks: %s',
  { timeout: 180_000 },
  async ([, words, sabotage]) => {
    sabotage()
    expect(await firstBreach(words)).toMatch(/SIMULATION_SEED=\d+/)
  },
)
