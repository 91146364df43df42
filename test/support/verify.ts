import { onTestFinished, vi } from 'vitest'
import { systemRuntime } from '../../src/base/runtime'

/** A rate below 1, for use with `sampleEveryHit`. */
export const SAMPLED = { verify: 0.5 }

export function sampleEveryHit() {
  const spy = vi.spyOn(systemRuntime, 'random').mockReturnValue(0)
  onTestFinished(() => spy.mockRestore())
}

/** Returns a function that closes the app, and resolves with its mismatches. */
export function mismatchesOf(app) {
  const mismatches = []
  app.smartCache.on('mismatch', (mismatch) => mismatches.push(mismatch))
  return () => app.close().then(() => mismatches)
}
