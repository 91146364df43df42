import { onTestFinished, vi } from 'vitest'

/** Holds back the process warnings of this test. Returns a function that lists them as `'CODE message'`. */
export function catchWarnings() {
  const emit = vi.spyOn(process, 'emitWarning').mockImplementation(() => {})
  onTestFinished(() => emit.mockRestore())
  return () => emit.mock.calls.map(([message, { code } = {}]) => `${code} ${message}`)
}
