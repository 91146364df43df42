import { expiryIn } from '../../memcached/arguments'
import { Command } from '../../memcached/command'
import type { MemcachedError } from '../../memcached/errors'
import type { Operation } from '../operation'

/** Told how each operation of a trip has ended. */
export interface Answers {
  succeed(operation: Operation, result: unknown, storedCas: bigint | undefined): void
  fail(operation: Operation, error: MemcachedError): void
}

/** An operation as the client takes it. It has no closures of its own: those were a tenth of all that a miss allocated. */
export class OperationCommand extends Command {
  constructor(
    readonly operation: Operation,
    readonly answers: Answers,
    secondChance: boolean,
  ) {
    const { verb, operand } = operation
    super(verb === 'increment' ? 'incr' : verb, succeed, fail)
    this.wireKey = operation.key
    this.value = operation.value
    this.expiry = expiryIn(operation.seconds)
    this.flags = operation.flags
    this.patient = true
    this.isShortLived = true
    this.secondChance = secondChance
    if (verb === 'cas') this.operand = operand as bigint
    if (verb === 'increment') [this.operand, this.initial] = [1n, operand]
  }
}

function succeed(this: OperationCommand, result: unknown): void {
  this.answers.succeed(this.operation, result, this.storedCas)
}

function fail(this: OperationCommand, error: unknown): void {
  this.answers.fail(this.operation, error as MemcachedError)
}
