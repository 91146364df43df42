import { executionAsyncResource } from 'node:async_hooks'
import { real } from './runtime'

/** Exported, so that it lives as long as the module. */
export const keptTicks: object[] = []

/**
 * Keeps one of the objects that `process.nextTick` queues, so that their hidden class stays alive. A full collection
 * that finds none frees the class, and V8 then makes all later ones slowly. Node queues several for each request, cached
 * or not, and the plugin's start-up or its local copies can cause that collection. Seen on Node 20 and 24.
 */
export function keepNextTickFast(): void {
  real.nextTick(() => keptTicks.push(executionAsyncResource()))
}
