import { randomFillSync } from 'node:crypto'
import { performance } from 'node:perf_hooks'
import * as nodeTimers from 'node:timers'

export type Cancel = () => void

/** Time and chance. The simulation replaces them, to replay a history from its seed. */
export interface Runtime {
  now(): number
  /** Calls back at the end of this event-loop turn. */
  atTurnEnd(callback: () => void): void
  /** A timer with `unref` does not keep the process alive. */
  after(milliseconds: number, callback: () => void, options?: { unref: boolean }): Cancel
  random(): number
  /** Twelve bytes that no other process will draw, valid until the next call. */
  entropy(): Buffer
  /** Sixteen characters of base64url that no process will draw again. */
  uniqueId(): string
}

/**
 * Timers and clocks that a test runner's fakes don't reach. They must be real, because servers answer in real time, and
 * because a timer on a fake clock never fires once the fakes are removed.
 */
export const real = {
  setTimeout: unfaked(nodeTimers, 'setTimeout'),
  clearTimeout: unfaked(nodeTimers, 'clearTimeout'),
  setInterval: unfaked(nodeTimers, 'setInterval'),
  clearInterval: unfaked(nodeTimers, 'clearInterval'),
  setImmediate: unfaked(nodeTimers, 'setImmediate'),
  clearImmediate: unfaked(nodeTimers, 'clearImmediate'),
  nextTick: unfaked(process, 'nextTick'),
  date: unfaked(globalThis, 'Date').now,
  /** `performance.now()`, which nobody can set. */
  uptime: Object.getPrototypeOf(performance).now.bind(performance) as () => number,
} as const

/** The fakes may be on already as this file loads. Those of sinon, jest and vitest lead to what they replace. */
function unfaked<Owner, Name extends keyof Owner & string>(owner: Owner, name: Name): Owner[Name] {
  const { clock } = owner[name] as { clock?: Record<string, Owner[Name]> }
  return clock?.[`_${name}`] ?? owner[name]
}

/** Node runs a longer timer at once. */
const LONGEST_TIMER = 2 ** 31 - 1
const ENTROPY_BYTES = 12
const pool = Buffer.alloc(ENTROPY_BYTES * 256)
let drawn = pool.length
const ID_ENDINGS = [...'0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz-_']
let idStem = ''
let idCount = 0

export const systemRuntime: Runtime = {
  // An app's tests may move this clock, to make entries stale.
  now: () => Date.now(),
  atTurnEnd: real.setImmediate,
  after(milliseconds, callback, options) {
    const timer = real.setTimeout(callback, Math.min(milliseconds, LONGEST_TIMER))
    if (options?.unref) timer.unref()
    return () => real.clearTimeout(timer)
  },
  random: () => Math.random(),
  entropy: () => pool.subarray(draw(), drawn),
  uniqueId,
}

/** A miss takes three ids, so one draw of 90 bits serves for 64 of them. */
function uniqueId(): string {
  const ending = idCount++ % ID_ENDINGS.length
  if (ending === 0) idStem = pool.toString('base64url', draw(), drawn).slice(1)
  return idStem + ID_ENDINGS[ending]
}

/** Where the next unused bytes of the pool begin. */
function draw(): number {
  if (drawn === pool.length) {
    randomFillSync(pool)
    drawn = 0
  }
  drawn += ENTROPY_BYTES
  return drawn - ENTROPY_BYTES
}
