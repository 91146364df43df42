import type { ProtocolName } from './codec/protocols'
import type { Command } from './command'
import type { MemcachedError } from './errors'

/** One server, addressed directly whatever the selector would say of a key. */
export interface PinnedServer {
  /** Such as `10.0.0.1:11211`, without credentials. */
  readonly address: string
  /** Rises whenever it may have restarted unseen, or its address may have come to name another server. */
  readonly breaks: number
  /** How many connections have opened. It may have rebooted between any two, though neither has broken. */
  readonly openings: number
  /** What ended the last connection that was lost. */
  readonly lastLoss: MemcachedError | undefined
  /** Undefined while it is not known. */
  readonly protocol: ProtocolName | undefined
  /** Takes the command as it is: nothing in it is checked or copied. */
  submit(command: Command): void
  /** Writes the commands given so far now, not at the end of this event-loop turn. */
  sendNow(): void
}

/** A server's answers to `stats` and `stats settings`. */
export interface Report {
  readonly stats: Readonly<Record<string, string>>
  readonly settings: Readonly<Record<string, string>>
}

/** What the cache's store needs of a client beyond its public commands. Not exported from the package. */
export interface PlacementView {
  /** The current servers: the same array until the list changes, the same objects for servers that stay. */
  readonly servers: readonly PinnedServer[]
  /** Why discovery's last poll failed, if it did. */
  readonly discoveryFailure: unknown
  /** The server that the selector gives `key`. Throws `NO_SERVERS` while there is none. */
  serverFor(key: string): PinnedServer
  /** Resolves once there is a server list. Rejects as a command would if discovery finds none in time. */
  ready(): Promise<void>
  /** Rejects behind most proxies. */
  report(server: PinnedServer): Promise<Report>
}
