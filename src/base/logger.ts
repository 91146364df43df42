/** The part of Fastify's logger that the cache uses. */
export interface Logger {
  info(details: object, message: string): void
  warn(details: object, message: string): void
  error(details: object, message: string): void
}

/** Writes a `name` among the details as `cacheName`. In pino, `name` is the logger's own, by which apps filter their lines. */
export function withCacheName(log: Logger): Logger {
  const writer =
    (level: keyof Logger) =>
    ({ name, ...details }: { name?: string }, message: string): void =>
      log[level](name === undefined ? details : { cacheName: name, ...details }, message)
  return { info: writer('info'), warn: writer('warn'), error: writer('error') }
}

const QUIET_TIME = 60_000

/** For warnings that every call may cause. */
export class RateLimitedLog {
  private readonly loggedAt = new Map<string, number>()

  constructor(
    private readonly log: Logger,
    private readonly now: () => number,
  ) {}

  /** Logs a message at most once a minute for each `name` among the details, of which there must be few. */
  warn<Details extends object>(details: Details & { readonly name?: string }, message: string): void {
    const both = `${message} ${details.name}`
    const now = this.now()
    if (Math.abs(now - (this.loggedAt.get(both) ?? -Infinity)) < QUIET_TIME) return
    this.loggedAt.set(both, now)
    this.log.warn(details, message)
  }
}
