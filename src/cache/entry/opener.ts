import { BusyMap } from '../../base/busy-map'
import type { Tick } from '../../base/tick'
import type { Context } from '../context'
import type { Job } from '../job'
import { type Copies, sizeOf } from '../local/copies'
import { Copy, type Origin } from '../local/copy'
import { readChunks } from './chunks'
import type { StoredHead } from './head'

/** Makes copies of the bodies that reads find. There is none of a body that is damaged, or that the job can't open. */
export class Opener {
  private readonly loading = new BusyMap<string, Promise<Copy | undefined>>()

  constructor(
    private readonly context: Context,
    private readonly copies: Copies,
  ) {}

  /** Keeps the copy, unless a later read or write has left one since `askedAt`. */
  open<T>(job: Job<T>, origin: Origin, askedAt: Tick, body: Buffer): Copy<T> | undefined {
    const { copies, context } = this
    const { place, tags } = origin
    const size = sizeOf(job, place, tags.ids.length, body)
    const isKept = (copies.get(place.key)?.validAt ?? 0) <= askedAt && copies.admits(place, size)
    try {
      const copy = new Copy(origin, { value: job.open(body, isKept), size }, context.runtime.now())
      if (isKept) copies.keep(copy)
      return copy
    } catch (err) {
      context.log.warn({ err, ...job.subject }, 'dogpile: a stored value could not be opened; it is a miss')
      return undefined
    }
  }

  /** As `open`, for a body in chunks. One download serves every read that finds the same head meanwhile. */
  load<T>(job: Job<T>, origin: Origin, askedAt: Tick, head: StoredHead): Promise<Copy<T> | undefined> {
    let loading = this.loading.get(head.id) as Promise<Copy<T> | undefined> | undefined
    if (!loading) {
      loading = readChunks(origin.place.server.link, this.context.names, head)
        .then((body) => body && this.open(job, origin, askedAt, body))
        .finally(() => this.loading.delete(head.id))
      this.loading.set(head.id, loading)
    }
    return loading
  }
}
