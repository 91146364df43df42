import { real } from './runtime'

/** Calls back once all promises that are ready have run, and before any timer or I/O. */
export function afterMicrotasks(callback: () => void): void {
  void Promise.resolve().then(() => real.nextTick(callback))
}
