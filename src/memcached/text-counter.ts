import { Command } from './command'

/**
 * `increment` or `decrement` with `initial`, which the text protocol lacks. An `add` follows the count without waiting
 * for its answer, so that the caller's next command finds the counter. Where one exists, the `add` changes nothing.
 */
export function countWithInitial(command: Command, enqueue: (step: Command) => void): void {
  let missed = false

  const count = new Command(
    command.verb,
    (value: bigint | undefined) => {
      missed = value === undefined
      if (!missed) command.resolve(value)
    },
    command.reject,
  )
  count.operand = command.operand

  const create = new Command(
    'add',
    (stored: boolean) => {
      if (!missed) return
      if (stored) command.resolve(command.initial)
      // Another client created it between the two.
      else countWithInitial(command, enqueue)
    },
    command.reject,
  )
  create.value = Buffer.from(String(command.initial))
  create.expiry = command.expiry

  for (const step of [count, create]) {
    step.wireKey = command.wireKey
    step.deadline = command.deadline
    enqueue(step)
  }
  command.deadline = count.deadline
}
