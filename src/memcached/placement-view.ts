import type { MemcachedClient } from './client'

/** One server, addressed directly whatever the selector would say of a key. Its commands are the client's. */
export interface PinnedServer
  extends Pick<
    MemcachedClient,
    'get' | 'getMany' | 'set' | 'add' | 'append' | 'cas' | 'delete' | 'touch' | 'increment'
  > {
  /** Such as `10.0.0.1:11211`, without credentials. */
  readonly address: string
  /** Writes the commands given so far now, not at the end of this event-loop turn. */
  sendNow(): void
}

/** What the cache's store needs of a client beyond its public commands. Not exported from the package. */
export interface PlacementView {
  /** The current servers: the same array until the list changes, the same objects for servers that stay. */
  readonly servers: readonly PinnedServer[]
  /** The server that the selector gives `key`. Throws `NO_SERVERS` while there is none. */
  serverFor(key: string): PinnedServer
  /** Resolves once there is a server list. Rejects as a command would if discovery finds none in time. */
  ready(): Promise<void>
}
