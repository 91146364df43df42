import { gate, until } from '../../support/until'

/** The data behind the cache. `load` counts its calls, and gives `value` as it was when the call began. */
export function sourceOf(value) {
  let held
  const source = {
    value,
    loads: 0,
    async load() {
      const [read, hold] = [source.value, held]
      held = undefined
      source.loads++
      await hold?.promise
      return read
    },
    /** Calls `ask`, and resolves once the load that it leads to is under way. `finish()` gives that call's answer. */
    async holdLoadOf(ask) {
      const hold = gate()
      held = hold
      const answer = ask()
      await until(() => held !== hold)
      return {
        finish() {
          hold.open()
          return answer
        },
      }
    },
  }
  return source
}
