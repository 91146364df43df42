import { randomBytes } from 'node:crypto'
import { real } from '../../base/runtime'
import { failAll, type Operation, StoreError } from '../operation'
import { type ServerTime, type Shard, timeBy } from '../store'
import type { Advice } from './advice'
import { Batch, withdraw } from './batch'
import type { Driver } from './client'
import { Deadlines } from './deadlines'
import { runScript } from './run-script'

const DEFAULT_TIMEOUT = 1000

/** The keys of one hash tag, and so of one server. A round trip is one call of the script. */
export class RedisShard implements Shard {
  readonly itemLimit = 500 * 1024
  readonly isOrdered = true
  readonly tellsCas = true
  /** No cas token recurs, whatever becomes of the server. */
  readonly bootId = 0
  private readonly deadlines: Deadlines
  private readonly sender = randomBytes(9).toString('base64url')
  /** Calls may pass each other, so each that is under way has a receipt to itself: a key that holds its number. */
  private readonly freeReceipts: string[] = []
  private receipts = 0
  private calls = 0
  /** The server's clock, less `real.uptime()`. */
  private offset: ServerTime | undefined
  /** Why the last trip to end has failed, if it has. */
  private failure: StoreError | undefined
  private retrying: Promise<void> | undefined

  constructor(
    readonly name: string,
    private readonly hashTag: string,
    private readonly driver: Driver,
    private readonly advice: Advice,
  ) {
    this.deadlines = new Deadlines(driver.timeout || DEFAULT_TIMEOUT)
  }

  time(): ServerTime | undefined {
    return timeBy(this.offset)
  }

  /** After a failure one trip at a time tries the server. The others would only pile up in the client's queue. */
  send(operations: readonly Operation[]): Promise<void> {
    if (!this.failure || operations.length === 0) return this.travel(operations)
    if (this.retrying) {
      return this.retrying.then(() => (this.failure ? failAll(operations, this.failure) : this.travel(operations)))
    }
    this.retrying = this.travel(operations).then(() => {
      this.retrying = undefined
    })
    return this.retrying
  }

  private async travel(operations: readonly Operation[]): Promise<void> {
    let done = 0
    try {
      while (done < operations.length) {
        done += await this.call(new Batch(operations, done))
        this.failure = undefined
      }
    } catch (error) {
      // Not the client's own error: that carries the command's arguments, and would put cached values in the log.
      const cause = new Error(error instanceof Error ? error.message || error.constructor.name : String(error))
      this.advice.onFailure(cause)
      this.failure = new StoreError('down', cause)
      failAll(operations.slice(done), this.failure)
    }
  }

  /** Resolves with how many operations it has settled. */
  private async call(batch: Batch): Promise<number> {
    const { driver, deadlines, hashTag } = this
    const receipt = batch.writes ? (this.freeReceipts.pop() ?? `dp:sent:${this.sender}:${this.receipts++}`) : undefined
    const keys = [(receipt ?? 'dp:sent:nothing') + hashTag]
    for (const { key } of batch.operations) keys.push(key + hashTag)
    const payload = batch.pack(receipt ? ++this.calls : 0)
    const sentAt = real.uptime()
    let reply: unknown
    try {
      reply = await deadlines.within(runScript(driver, keys, batch.verbs, payload))
    } finally {
      withdraw(payload)
      if (receipt) this.freeReceipts.push(receipt)
    }
    const [time, knowsRun, ...results] = Array.isArray(reply) ? reply : []
    if (results.length === 0 || results.length > batch.operations.length) throw new Error('The reply makes no sense')
    if (Number(knowsRun) === 0) this.advice.onUnknownRun()
    this.noteTime(Number(time), sentAt)
    batch.settle(results)
    return results.length
  }

  /** Each answer narrows what is known, so a slow one spoils nothing. One that contradicts it is from another clock. */
  private noteTime(time: number, sentAt: number): void {
    const told = { earliest: time - real.uptime(), latest: time + 1 - sentAt }
    const known = this.offset ?? told
    const both = { earliest: Math.max(told.earliest, known.earliest), latest: Math.min(told.latest, known.latest) }
    this.offset = both.earliest <= both.latest ? both : told
  }
}
