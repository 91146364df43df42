import { createHash } from 'node:crypto'

/** UTF-16, because UTF-8 would give all lone surrogates one hash. */
function hash(text: string, length: number): string {
  return createHash('sha256').update(text, 'utf16le').digest('base64url').slice(0, length)
}

/** The store's keys for one namespace. They are part of the stored format. */
export class Names {
  private readonly prefix: string
  /** The counter that every invalidation raises last. */
  readonly epoch: string
  /** The counter that numbers invalidations of tags. */
  readonly sequence: string
  /** The tag that every entry carries. */
  readonly everything = 'all'

  constructor(namespace: string) {
    this.prefix = `dp:${hash(namespace, 12)}:`
    this.epoch = `${this.prefix}epoch`
    this.sequence = `${this.prefix}seq`
  }

  head(key: string): string {
    return `${this.prefix}h:${hash(key, 32)}`
  }

  chunk(headId: string, index: number): string {
    return `${this.prefix}c:${headId}:${index}`
  }

  marker(headId: string): string {
    return `${this.prefix}f:${headId}`
  }

  lock(headId: string): string {
    return `${this.prefix}l:${headId}`
  }

  tag(tagId: string): string {
    return `${this.prefix}t:${tagId}`
  }

  journal(page: bigint): string {
    return `${this.prefix}j:${page}`
  }

  tagIds(tags: readonly string[], groups: readonly string[] = []): string[] {
    return [...tags.map((tag) => hash(`t${tag}`, 20)), ...groups.map((group) => hash(`g${group}`, 20))]
  }
}
