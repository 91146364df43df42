import { WarnOnce } from '../../base/warn'
import type { Driver } from './client'

const COMMANDS = '+@connection +eval +evalsha +time +info +@string +del +expire +persist'
const CLUSTER_COMMANDS = '+cluster|slots +cluster|info'

/** Errors that will not pass by themselves, each with its cure. */
function curesFor({ keyPrefix, isCluster }: Driver): (readonly [RegExp, string])[] {
  const keys = `~${keyPrefix.replace(/[*?[\]\\]/g, '\\$&')}dp:*`
  return [
    [/^MOVED/, "The server is part of a cluster: use your package's Cluster client."],
    [/^CROSSSLOT/, 'Take the braces out of the "keyPrefix" of the client.'],
    [/^(NOAUTH|WRONGPASS)/, 'Give the client the right user name and password.'],
    [/subscriber mode|only \(P.*SUBSCRIBE/, 'The client has subscribed to a channel: give the plugin one of its own.'],
    [
      /^NOPERM|unknown command|ACL failure|user executing the script/i,
      `Give the user these rights: ${keys} ${COMMANDS}${isCluster ? ` ${CLUSTER_COMMANDS}` : ''}`,
    ],
  ]
}

/** Tells of a set-up that can't keep the promises. They are process warnings, since the app's logger may be off. */
export class Warnings {
  private readonly once = new WarnOnce()
  private isListening = false

  constructor(private readonly driver: Driver) {}

  onFailure({ message }: Error): void {
    const cure = curesFor(this.driver).find(([pattern]) => pattern.test(message))?.[1]
    if (!cure) return
    this.once.give(
      'FST_DOGPILE_REDIS_UNUSABLE',
      cure,
      `fastify-dogpile can share nothing through Redis, which says "${message}". ${cure}`,
    )
  }

  /** A client that is refused while it connects keeps its commands queued, and tells why in an event only. */
  onNotConnected(): void {
    if (this.isListening) return
    this.isListening = true
    this.driver.onNextError((error: Error & { lastNodeError?: Error }) => {
      this.isListening = false
      this.onFailure(error.lastNodeError ?? error)
    })
  }

  onNoRunId(): void {
    this.once.give(
      'FST_DOGPILE_REDIS_NO_RUN_ID',
      '',
      'Redis does not tell the scripts of fastify-dogpile its run_id, so a failover or a restart from a snapshot may ' +
        'bring back invalidated values. Allow the user INFO. If your service forbids it in scripts, turn off ' +
        'persistence and replication, or call smartCache.clear() after each failover and restart.',
    )
  }
}
