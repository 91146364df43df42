import { real } from '../../base/runtime'
import { Command, type Item } from '../../memcached/command'
import type { MemcachedError } from '../../memcached/errors'
import type { PinnedServer } from '../../memcached/placement-view'
import { type Operation, StoreError } from '../operation'
import type { ServerTime, Shard } from '../store'
import { type Misconfiguration, NoCas } from './misconfiguration'
import { type Answers, OperationCommand } from './operation-command'
import type { Survey } from './survey'

/** A connection that has been idle for so long may have been dropped by a NAT, so its first failure proves little. */
const IDLE = 1000
/** How twemproxy and mcrouter say that they have waited in vain for a backend. */
const PROXY_TIMEOUT = /SERVER_ERROR.*time(d )?out/i

/** One memcached. The cache's keys are plain ASCII and its buffers never change, so the client's checks are skipped. */
export class MemcachedShard implements Shard {
  readonly name: string
  /** With its key and header, this fits the largest slab chunk of a default memcached. */
  readonly itemLimit = 500 * 1024
  /** When the last operation that succeeded was sent. */
  private heardAt: number | undefined

  constructor(
    private readonly server: PinnedServer,
    private readonly survey: Survey,
    private readonly misconfiguration: Misconfiguration,
  ) {
    this.name = server.address
  }

  get isOrdered(): boolean {
    return this.survey.isDirect
  }

  get tellsCas(): boolean {
    return this.isOrdered && this.server.protocol === 'binary'
  }

  get bootId(): number | undefined {
    return this.survey.isDirect ? this.server.breaks + this.server.openings : undefined
  }

  time(): ServerTime | undefined {
    return this.survey.time()
  }

  send(operations: readonly Operation[]): Promise<void> {
    const now = real.date()
    const mayRetry = now - (this.heardAt ?? 0) >= IDLE || operations.some(mayInvalidate)
    const { isDirect } = this.survey
    const answered = new Promise<void>((resolve) => {
      let unanswered = operations.length
      const answers: Answers = {
        succeed: (operation, result, storedCas) => {
          const { verb } = operation
          // A server without CAS can't be used: no write to it could be made conditional.
          if (verb === 'get' && (result as Item | undefined)?.cas === 0n) this.fail(operation, new NoCas(this.name))
          else {
            operation.succeed(verb === 'cas' ? result === 'stored' : result, storedCas)
            this.heardAt = now
          }
          if (--unanswered === 0) resolve()
        },
        fail: (operation, error) => {
          this.fail(operation, error)
          if (--unanswered === 0) resolve()
        },
      }
      if (unanswered === 0) resolve()
      for (const operation of operations) {
        const forOne = operation.verb === 'increment' ? this.deletingJunk(answers) : answers
        const command = new OperationCommand(operation, forOne, mayRetry && isRepeatable(operation))
        command.mayBeQuiet = isDirect && operation.verb === 'get'
        this.server.submit(command)
      }
    })
    // The link has gathered this trip's operations already.
    this.server.sendNow()
    return this.survey.after(answered, operations)
  }

  /** An item that is no counter is deleted, and the increment made once more. */
  private deletingJunk(answers: Answers): Answers {
    const fail: Answers['fail'] = (operation, error) => {
      if (error.code !== 'NOT_NUMERIC') return answers.fail(operation, error)
      const again = (): void => this.server.submit(new OperationCommand(operation, answers, true))
      const deleting = new Command('delete', again, (cause) => answers.fail(operation, cause as MemcachedError))
      this.server.submit(Object.assign(deleting, { wireKey: operation.key, patient: true }))
    }
    return { succeed: answers.succeed, fail }
  }

  private fail(operation: Operation, error: MemcachedError): void {
    // A time-out names no cause, so look at why the last connection was lost.
    const cause = error.code === 'TIMEOUT' ? (this.server.lastLoss ?? error) : error
    this.misconfiguration.checkServer(cause, this.heardAt !== undefined)
    operation.fail(new StoreError(reasonFor(error), error))
  }
}

/**
 * A second try on a new connection doubles the wait for a frozen server. An invalidation is always worth that, and then
 * the rest of its trip waits anyway.
 */
function mayInvalidate({ verb }: Operation): boolean {
  return verb === 'delete' || verb === 'append' || verb === 'increment'
}

/** An `add` or `cas` could lose to its own first try, and a holder would then wait for its own lock. */
function isRepeatable({ verb }: Operation): boolean {
  return verb !== 'add' && verb !== 'cas'
}

function reasonFor(error: MemcachedError): StoreError['reason'] {
  const { code } = error
  if (code === 'TOO_LARGE') return 'tooLarge'
  // A proxy's time-out is an outage: replies come in order, so one frozen backend holds up the keys of all.
  if (code === 'SERVER') return error instanceof NoCas || PROXY_TIMEOUT.test(error.message) ? 'down' : 'refused'
  return code === 'NOT_NUMERIC' || code === 'BACKLOG' ? 'refused' : 'down'
}
