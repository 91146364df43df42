import { slices } from '../../base/slices'
import { KEYS_PER_MGET, MOST_BYTES } from './batch'
import type { Command, Driver, Pipeline } from './client'

export interface ReadReply {
  /** What the first keys hold, or all of them. */
  readonly values: unknown[]
  /** The reply to `INFO replication`, from after the values were read. */
  readonly replication: unknown
  /** The reply to `TIME`, at least if it was wanted. */
  readonly time: unknown
}

/** A way to read that writes nothing, and so is cheap and goes on while writes are paused. */
export interface Reader {
  read(keys: string[], wantsTime: boolean, onProgress: () => void): Promise<ReadReply>
  /** Asks for the length of each, which counts as a use when Redis chooses what to evict. */
  markUsed(keys: string[]): Promise<unknown>
}

/** The readers that a client can use, the cheapest first. `routingKey` is the first key of every script. */
export function readersFor(driver: Driver, routingKey: string): Reader[] {
  const scripted = byScript(driver, routingKey)
  return driver.pipeline ? [byCommands(driver.pipeline), scripted] : [scripted]
}

/**
 * The part of `INFO replication` that is the same for as long as one master runs and takes writes. Its role or its
 * replication id changes with a restart, a failover and a demotion. The count is there under `min-replicas-to-write`.
 */
export function masterStateIn(replication: unknown): string | undefined {
  const state = String(replication)
    .match(/^(role|master_replid|min_slaves_good_slaves):.*/gm)
    ?.join()
  return state?.includes('master_replid') ? state : undefined
}

/** `INFO` goes last. If the connection is lost in between, it is answered by the server that may have restarted. */
function byCommands(pipeline: Pipeline): Reader {
  const read: Reader['read'] = async (keys, wantsTime, onProgress) => {
    const commands = slices(keys, KEYS_PER_MGET).map((some): Command => ['MGET', some])
    const reads = commands.length
    if (wantsTime) commands.push(['TIME'])
    commands.push(['INFO', 'replication'])
    const sent = pipeline(commands)
    // `Promise.all` reports the failure.
    if (reads > 1) for (const reply of sent) reply.then(onProgress, () => {})
    const replies = await Promise.all(sent)
    const values: unknown[] = []
    for (let index = 0; index < reads; index++) values.push(...(replies[index] as unknown[]))
    return { values, replication: replies.at(-1), time: wantsTime ? replies[reads] : undefined }
  }
  return { read, markUsed: (keys) => Promise.all(pipeline(keys.map((key) => ['STRLEN', key]))) }
}

/** Redis 6 refuses the first line. It is sent as source, since a paused server holds up a hash that it does not know. */
const READ_SCRIPT = `#!lua flags=no-writes
local values, bytes = {}, 0
for first = 2, #KEYS, ${KEYS_PER_MGET} do
  if bytes >= ${MOST_BYTES} then break end
  for _, value in ipairs(redis.call('MGET', unpack(KEYS, first, math.min(first + ${KEYS_PER_MGET - 1}, #KEYS)))) do
    values[#values + 1], bytes = value, bytes + (value and #value or 0)
  end
end
return { values, redis.call('INFO', 'replication'), redis.call('TIME') }`

const MARK_SCRIPT = `#!lua flags=no-writes
for index = 2, #KEYS do redis.call('STRLEN', KEYS[index]) end`

function byScript(driver: Driver, routingKey: string): Reader {
  return {
    async read(keys) {
      const reply = await driver.eval(READ_SCRIPT, [routingKey, ...keys], [])
      const [values, replication, time] = reply as [unknown[], unknown, unknown]
      return { values, replication, time }
    },
    markUsed: (keys) => driver.eval(MARK_SCRIPT, [routingKey, ...keys], []),
  }
}
