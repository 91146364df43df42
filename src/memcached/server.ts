import type { DeadlineClock } from '../base/deadline-clock'
import { Queue } from '../base/queue'
import { real } from '../base/runtime'
import type { ProtocolName } from './codec/protocols'
import { Command, type ServerVerb } from './command'
import { countWithInitial } from './counter'
import { MemcachedError, type MemcachedErrorCode } from './errors'
import type { Settings } from './options'
import { Pool } from './pool'
import type { Tally } from './pooled-connection'
import type { Endpoint } from './server-list'

/** One server's commands: queued in order, written once per event-loop turn, and failed at their deadline. */
export class Server {
  readonly address: string
  readonly pool: Pool
  readonly #settings: Settings
  readonly #clock: DeadlineClock
  readonly #queue = new Queue<Command>()
  #scheduled: NodeJS.Immediate | undefined
  /** Shared by the commands of one turn, which saves each a look at the clock. */
  #turnDeadline = 0
  #ending: { error: MemcachedError; done: Promise<void>; onDrained(): void } | undefined

  constructor(endpoint: Endpoint, settings: Settings, clock: DeadlineClock, tally: Tally) {
    this.address = endpoint.address
    this.#settings = settings
    this.#clock = clock
    this.pool = new Pool(endpoint, settings, tally, {
      watch: () => clock.watch(this.#watch),
      onChange: () => this.#onChange(),
      onHeldUp: (milliseconds) => {
        for (const command of this.#queue.all()) command.deadline += milliseconds
      },
      onLost: (error, unanswered, hadAnswered) => this.#onLost(error, unanswered, hadAnswered),
    })
  }

  get lastLoss(): MemcachedError | undefined {
    return this.pool.lastLoss
  }

  get openings(): number {
    return this.pool.openings
  }

  get breaks(): number {
    return this.pool.breaks
  }

  /** A reset can pass for a refusal of binary, and the text connection that follows can outlast the next finding. */
  get protocol(): ProtocolName | undefined {
    const { protocol, members } = this.pool
    return members.every(({ connection }) => connection.protocol === protocol) ? protocol : undefined
  }

  submit(command: Command): void {
    const { maxBacklog } = this.#settings
    if (this.#ending) {
      command.reject(this.#ending.error)
    } else if (!command.patient && this.#queue.length + this.pool.load >= maxBacklog) {
      // Patient commands are the cache's, which bounds its own backlog and would take a refusal for a fault of the server.
      command.reject(this.#error('BACKLOG', `${maxBacklog} commands are already waiting`))
    } else if (command.initial !== undefined) {
      countWithInitial(command, this.address, (step) => this.#enqueue(step))
    } else {
      this.#enqueue(command)
    }
  }

  /** A command for the server as a whole. */
  run<T>(verb: ServerVerb, fields?: Partial<Pick<Command, 'wireKey' | 'expiry' | 'deadline' | 'patient'>>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.submit(Object.assign(new Command(verb, resolve, reject), fields))
    })
  }

  sendNow(): void {
    if (!this.#scheduled) return
    real.clearImmediate(this.#scheduled)
    this.#send()
  }

  /** Refuses new commands with `code`, lets the others settle, and then closes the connections. */
  end(code: MemcachedErrorCode, reason: string): Promise<void> {
    if (!this.#ending) {
      let onDrained = (): void => {}
      const done = new Promise<void>((resolve) => {
        onDrained = resolve
      }).then(async () => {
        await this.pool.close()
        this.#clock.forget(this.#watch)
      })
      this.#ending = { error: this.#error(code, reason), done, onDrained }
      this.#onChange()
    }
    return this.#ending.done
  }

  /** As `end`, without waiting for any answer. */
  abort(code: MemcachedErrorCode, reason: string): Promise<unknown> {
    this.#failQueued(this.#error(code, reason))
    return Promise.all([this.end(code, reason), this.pool.close()])
  }

  #enqueue(command: Command): void {
    this.#schedule()
    command.deadline ||= this.#turnDeadline
    this.#queue.push(command)
  }

  #schedule(): void {
    if (this.#scheduled) return
    this.#turnDeadline = this.#clock.watch(this.#watch) + this.#settings.timeout
    this.#scheduled = real.setImmediate(this.#send)
  }

  readonly #send = (): void => {
    this.#scheduled = undefined
    while (this.#queue.length > 0) {
      const connection = this.pool.acquire()
      if (!connection) break
      connection.send(this.#queue, this.#turnDeadline)
    }
    this.#failQueued(this.pool.refusal)
    this.#noteIfDrained()
  }

  #failQueued(error: MemcachedError | undefined): void {
    if (error) for (const command of this.#queue.remove()) command.reject(error)
  }

  #onChange(): void {
    if (this.#queue.length > 0) this.#schedule()
    else this.#noteIfDrained()
  }

  #noteIfDrained(): void {
    if (!this.#ending || this.#queue.length > 0) return
    if (!this.pool.members.some(({ wasOpen, connection }) => wasOpen && connection.awaited)) this.#ending.onDrained()
  }

  #onLost(error: MemcachedError, unanswered: Command[], hadAnswered: boolean): void {
    // A NAT that has forgotten a connection drops its packets or resets it, while a new one would work.
    const mayBeForgotten = hadAnswered && (error.code === 'TIMEOUT' || error.code === 'CONNECTION')
    const again: Command[] = []
    let needsNew = false
    unanswered.forEach((command, index) => {
      const startsOver = mayBeForgotten && command.secondChance && !command.abandoned
      needsNew ||= startsOver
      if ((startsOver || mayRepeat(command, error, index)) && command.retries++ < this.#settings.retries) {
        if (startsOver) command.deadline = this.#clock.watch(this.#watch) + this.#settings.timeout
        command.secondChance = false
        again.push(command)
      } else command.reject(error)
    })
    this.#queue.unshift(again)
    // It has probably forgotten the pool's other connections too.
    if (needsNew) this.pool.retireAll()
    // Those waiting learn of a refusal even if the event loop is held up until it is time for another attempt.
    this.#failQueued(this.pool.refusal)
    this.#onChange()
  }

  readonly #watch = (now: number): boolean => {
    this.pool.failOverdue(now)
    const { grace } = this.pool
    if (grace > 0) this.#excuseQueued(now, grace)
    const overdue = this.#queue.remove((command) => command.isOverdue(now, grace))
    if (overdue.length > 0) {
      const error = this.#error('TIMEOUT', `no answer within ${this.#settings.timeout} ms`)
      for (const command of overdue) command.reject(error)
    }
    // This is also what ends a back-off that commands are waiting out.
    this.#onChange()
    return this.#queue.length > 0 || this.pool.active
  }

  /** A command waits for a busy connection; that drains and retires; the next has yet to earn any grace. */
  #excuseQueued(now: number, grace: number): void {
    for (const command of this.#queue.filter(({ patient }) => patient))
      command.excusedUntil = Math.min(now + this.#settings.timeout, command.deadline + grace)
  }

  #error(code: MemcachedErrorCode, reason: string): MemcachedError {
    return new MemcachedError(code, reason, { server: this.address })
  }
}

/** `place` is the command's place among those that the lost connection left unanswered. */
function mayRepeat(command: Command, { code }: MemcachedError, place: number): boolean {
  if (command.abandoned) return false
  if (code === 'CONNECTION') return command.repeatable
  // The first is the one whose reply made no sense, and would again.
  if (code === 'PROTOCOL' && place === 0) return false
  // We hung up, so the server may yet run what it was sent: a write could land after its repeat and a later write.
  return (code === 'TIMEOUT' || code === 'PROTOCOL') && !command.writes
}
