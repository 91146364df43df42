import { type EventEmitter, errorMonitor } from 'node:events'
import type { Writable } from 'node:stream'
import { invalid } from '../../base/check'
import { InvalidOption } from '../../base/errors'

/** A client of ioredis or iovalkey, or of node-redis 5 or later: for one server, Sentinel or Cluster. */
export type RedisClient = { evalsha(...args: never[]): unknown } | { evalSha(...args: never[]): unknown }

type Argument = string | Buffer
type Evaluate = (script: string, keys: string[], args: Argument[]) => Promise<unknown>
export type Command = [name: 'MGET', keys: string[]] | [name: 'INFO' | 'STRLEN', argument: string] | [name: 'TIME']
export type Pipeline = (commands: readonly Command[]) => Promise<unknown>[]

/** What the store needs of any client. The client adds its `keyPrefix`, finds the master, and gives strings as Buffers. */
export interface Driver {
  readonly isCluster: boolean
  readonly keyPrefix: string
  /** The milliseconds that the client was told to allow a command, if any. */
  readonly timeout: number | undefined
  readonly eval: Evaluate
  readonly evalSha: Evaluate
  /**
   * Sends commands in order on one connection. Undefined if the client has several connections. Also undefined if it
   * was told to skip its usual handshake, as it must be for twemproxy, which would hang up on `INFO`.
   */
  readonly pipeline: Pipeline | undefined
  status(): 'connecting' | 'ready' | 'closed'
  /** Sees the client's next `error` event, without handling it. */
  onNextError(listener: (error: Error) => void): void
}

interface Ioredis extends EventEmitter {
  readonly isCluster: boolean
  readonly status: string
  readonly stream?: Writable
  readonly options: {
    keyPrefix?: Argument
    enableReadyCheck?: boolean
    commandTimeout?: number
    redisOptions?: { commandTimeout?: number }
  }
  createBuiltinCommand(name: string): { buffer(this: Ioredis, ...args: unknown[]): Promise<unknown> }
}

interface NodeRedisOptions {
  readonly disableClientInfo?: boolean
  readonly commandOptions?: { timeout?: number }
}

interface NodeRedis extends NodeRedisOptions, EventEmitter {
  readonly isOpen: boolean
  /** A pool does not tell. */
  readonly isReady?: boolean
  readonly options?: NodeRedisOptions
  /** Where a cluster has its options. */
  readonly _options?: NodeRedisOptions
  readonly _keyPrefix?: Argument
  withTypeMapping(mapping: Record<number, unknown>): NodeRedisCommands
}

type NodeRedisCommands = Record<Command[0], (argument: unknown) => Promise<unknown>> &
  Record<'eval' | 'evalSha', (script: string, input: { keys: string[]; arguments: Argument[] }) => Promise<unknown>>

/** The protocol's mark of a bulk string, by which node-redis names the type. */
const BULK_STRING = '$'.charCodeAt(0)

/** Checks the `redis` option. */
export function driverFor(value: unknown, name: string): Driver {
  const has = (method: string): boolean => typeof Object(value)[method] === 'function'
  if (has('createBuiltinCommand') && has('connect')) return ofIoredis(value as Ioredis)
  if (has('evalSha') && has('withTypeMapping')) return ofNodeRedis(value as NodeRedis)
  if (has('then')) throw new InvalidOption(name, 'it takes a client, not a promise of one: await it')
  if (has('evalSha') && has('connect')) throw new InvalidOption(name, 'it takes node-redis from version 5 on')
  if (has('evalsha')) {
    throw new InvalidOption(
      name,
      `it takes a real client, not a mock such as ioredis-mock: test with servers: 'memory'`,
    )
  }
  const takes = 'a client of ioredis, iovalkey or node-redis'
  // A URL may hold a password.
  throw typeof value === 'string'
    ? new InvalidOption(name, `it takes ${takes}, not a URL`)
    : invalid(name, takes, value)
}

function ofIoredis(client: Ioredis): Driver {
  // Unlike the client's methods, these skip automatic pipelining, which would hold a call until the last is answered.
  const command = (name: string) => client.createBuiltinCommand(name).buffer.bind(client)
  const script = (name: string): Evaluate => {
    const send = command(name)
    return (source, keys, args) => send(source, keys.length, keys, args)
  }
  const plain = { MGET: command('mget'), STRLEN: command('strlen'), INFO: command('info'), TIME: command('time') }
  const pipeline: Pipeline = (commands) => {
    // ioredis writes each command by itself. In one packet they cost the server a single read and write.
    const { stream } = client
    stream?.cork()
    try {
      return commands.map(([name, argument = []]) => plain[name](argument))
    } finally {
      stream?.uncork()
    }
  }
  const { isCluster, options } = client
  return {
    isCluster,
    keyPrefix: String(options.keyPrefix ?? ''),
    timeout: (isCluster ? options.redisOptions : options)?.commandTimeout,
    eval: script('eval'),
    evalSha: script('evalsha'),
    pipeline: !isCluster && options.enableReadyCheck ? pipeline : undefined,
    status: () => (client.status === 'ready' ? 'ready' : client.status === 'end' ? 'closed' : 'connecting'),
    onNextError: (listener) => void client.once(errorMonitor, listener),
  }
}

function ofNodeRedis(client: NodeRedis): Driver {
  const binary = client.withTypeMapping({ [BULK_STRING]: Buffer })
  const options = client.options ?? client._options ?? client
  const pipeline: Pipeline = (commands) => commands.map(([name, argument]) => binary[name](argument))
  return {
    isCluster: 'masters' in client,
    keyPrefix: String(client._keyPrefix ?? ''),
    timeout: options.commandOptions?.timeout,
    eval: (script, keys, args) => binary.eval(script, { keys, arguments: args }),
    evalSha: (script, keys, args) => binary.evalSha(script, { keys, arguments: args }),
    pipeline: 'socketEpoch' in client && !options.disableClientInfo ? pipeline : undefined,
    status: () => (!client.isOpen ? 'closed' : client.isReady === false ? 'connecting' : 'ready'),
    onNextError: (listener) => void client.once(errorMonitor, listener),
  }
}
