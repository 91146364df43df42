import { executionAsyncResource } from 'node:async_hooks'
import { real } from './runtime'

/** Exported, so that it lives as long as the module. */
export const keptTicks: object[] = []

/**
 * Keeps one of the objects that `process.nextTick` queues. The plugin starts up, or its copies fill the heap; a full
 * collection finds no tick queued, and frees their hidden class; the next tick gets a new one, and V8 gives up on making
 * them quickly, for good. Node queues several for each request, cached or not. Seen on Node 20 and 24.
 */
export function keepNextTickFast(): void {
  real.nextTick(() => keptTicks.push(executionAsyncResource()))
}
