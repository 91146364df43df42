import { randomBytes } from 'node:crypto'
import { real } from '../../base/runtime'
import { failAll, MarkUsed, type Operation, StoreError } from '../operation'
import type { ServerTime, Shard } from '../store'
import { Batch, withdraw } from './batch'
import { ServerClock } from './clock'
import type { Connection } from './connection'
import { NoAnswer } from './deadlines'
import { NO_RUN } from './item'
import { masterStateIn, type Reader, readersFor } from './reads'
import { runScript, type ScriptReply } from './script'

/** A reader that a healthy server has refused is tried again after this long. */
const REFUSED_FOR = 60_000

/** A server that has taken a write. Reads may trust it for as long as it shows this `state`. */
interface Master {
  readonly run: string
  /** Undefined if the server does not tell. Every read then goes through the script that writes. */
  readonly state: string | undefined
}

/** The keys of one hash tag, and so of one server. A round trip that writes is a call of the script. */
export class RedisShard implements Shard {
  readonly itemLimit = 500 * 1024
  readonly isOrdered = true
  readonly tellsCas = true
  /** No cas token recurs, whatever becomes of the server. */
  readonly bootId = 0
  /** Every script names this key first. A proxy that ignores hash tags chooses a script's server by its first key. */
  private readonly routingKey: string
  private readonly clock = new ServerClock()
  private readonly readers: Reader[]
  private readonly refusedUntil = new Map<Reader, number>()
  private master: Master | undefined
  private readonly sender = randomBytes(9).toString('base64url')
  /** Calls may pass each other, so each that is under way has a receipt to itself: a key that holds its number. */
  private readonly freeReceipts: string[] = []
  private receipts = 0
  private calls = 0
  /** Why the last trip to end has failed, if it has. */
  private failure: StoreError | undefined
  private retrying: Promise<void> | undefined

  constructor(
    readonly name: string,
    private readonly hashTag: string,
    private readonly connection: Connection,
  ) {
    this.routingKey = `dp:sent:nothing${hashTag}`
    this.readers = readersFor(connection.driver, this.routingKey)
  }

  time(): ServerTime | undefined {
    return this.clock.now()
  }

  /** After a failure one trip at a time tries the server. The others would only pile up in the client's queue. */
  send(operations: readonly Operation[]): Promise<void> {
    if (!this.failure || operations.length === 0) return this.sendInBatches(operations)
    if (this.retrying) {
      const { retrying } = this
      return retrying.then(() => (this.failure ? failAll(operations, this.failure) : this.sendInBatches(operations)))
    }
    this.retrying = this.sendInBatches(operations).then(() => {
      this.retrying = undefined
    })
    return this.retrying
  }

  private async sendInBatches(trip: readonly Operation[]): Promise<void> {
    const operations = this.withoutMarks(trip)
    let done = 0
    try {
      while (done < operations.length) {
        const batch = new Batch(operations, done)
        const { results, run } = (batch.onlyReads && (await this.read(batch))) || (await this.apply(batch))
        done += batch.settle(results, run)
        this.failure = undefined
      }
    } catch (error) {
      // A server that refuses writes may still answer reads. It is not back before it has taken a write.
      this.master = undefined
      this.failure = new StoreError('down', this.connection.explain(error))
      failAll(operations.slice(done), this.failure)
    }
  }

  /** Reads without writing. Undefined if the reply does not prove that it is from the master that we know. */
  private async read(batch: Batch): Promise<{ results: unknown[]; run: string } | undefined> {
    const { run, state } = this.master ?? (await this.findMaster())
    const reader = this.reader()
    if (!state || !reader) return undefined
    const [keys, sentAt] = [this.keysOf(batch.operations), real.uptime()]
    const reply = await this.call((onProgress) => reader.read(keys, this.clock.isDue, onProgress)).catch(unlessNoAnswer)
    if (reply && masterStateIn(reply.replication) === state) {
      if (reply.time) this.clock.note(reply.time, sentAt)
      return { results: reply.values, run }
    }
    // If the master is the same, it is this reader that does not work here, as on Redis 6 or behind some proxies.
    if ((await this.findMaster()).state === state) this.refusedUntil.set(reader, sentAt + REFUSED_FOR)
    return undefined
  }

  /** Marks items as used by a reader, if there is one, so that a hit writes nothing. Returns what is left to send. */
  private withoutMarks(operations: readonly Operation[]): readonly Operation[] {
    const reader = this.master?.state && operations.some(isMark) && this.reader()
    if (!reader) return operations
    // If this fails, so do the reads around it.
    reader.markUsed(this.keysOf(operations.filter(isMark))).catch(() => {})
    return operations.filter((operation) => !isMark(operation))
  }

  private reader(): Reader | undefined {
    return this.readers.find((reader) => (this.refusedUntil.get(reader) ?? 0) <= real.uptime())
  }

  private async findMaster(): Promise<Master> {
    const { run, replication } = await this.apply(new Batch([], 0))
    this.master = { run, state: masterStateIn(replication) }
    return this.master
  }

  private async apply(batch: Batch): Promise<ScriptReply> {
    const { driver, warnings } = this.connection
    const receipt = batch.needsReceipt ? this.takeReceipt() : undefined
    const keys = [this.routingKey, ...this.keysOf(batch.operations)]
    if (receipt) keys.push(receipt)
    const payload = batch.pack(receipt ? ++this.calls : 0)
    const sentAt = real.uptime()
    try {
      const reply = await this.call(() => runScript(driver, keys, batch.verbs, payload))
      if (reply.run === NO_RUN) warnings.onNoRunId()
      this.clock.note(reply.time, sentAt)
      return reply
    } finally {
      withdraw(payload)
      if (receipt) this.freeReceipts.push(receipt)
    }
  }

  /** The shards of a Cluster that are known to be on one master share its connection, and so its deadlines. */
  private call<T>(send: (onProgress: () => void) => Promise<T>): Promise<T> {
    const { connection, master } = this
    return connection.call((connection.driver.isCluster && master?.state && master.run) || this.name, send)
  }

  private keysOf(operations: readonly Operation[]): string[] {
    return operations.map(({ key }) => key + this.hashTag)
  }

  private takeReceipt(): string {
    return this.freeReceipts.pop() ?? `dp:sent:${this.sender}:${this.receipts++}${this.hashTag}`
  }
}

function isMark(operation: Operation): boolean {
  return operation instanceof MarkUsed
}

function unlessNoAnswer(error: unknown): undefined {
  if (error instanceof NoAnswer) throw error
}
