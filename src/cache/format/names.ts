import { sha256 } from '../../base/sha256'

/** UTF-16, because UTF-8 would give all lone surrogates one hash. */
function hash(text: string, length: number): string {
  return sha256(Buffer.from(text, 'utf16le')).slice(0, length)
}

/** The id of the tag that every entry carries. */
export const EVERYTHING = 'all'

export function tagIdOf(tag: string): string {
  return hash(`t${tag}`, 20)
}

export function groupIdOf(group: string): string {
  return hash(`g${group}`, 20)
}

/** The key of one version's entry. No other key starts with a NUL, and JSON holds none. */
export function versionedKey(key: string, version: string | undefined): string {
  return version === undefined ? key : `\0${JSON.stringify(version)}\0${key}`
}

/** The key without its version. */
export function plainKeyOf(key: string): string {
  return key.charCodeAt(0) === 0 ? key.slice(key.indexOf('\0', 1) + 1) : key
}

/**
 * The tag that every versioned entry of a key carries, given the name of the key's head without a version. It ends as
 * that name does, so one record in the change log covers both.
 */
export function versionsTagOf(name: string): string {
  return name.slice(-20)
}

/** With `nested`, the tag of every entry that was made from this key. */
export function dependentsTagOf(name: string): string {
  return name.slice(-32, -12)
}

/** The store's keys for one namespace. */
export class Names {
  private readonly prefix: string
  readonly changeLog: string
  /** The counter that numbers the journal's lines. */
  readonly sequence: string
  private readonly everything: string

  constructor(namespace: string) {
    this.prefix = `dp:${hash(namespace, 12)}:`
    this.changeLog = `${this.prefix}epoch`
    this.sequence = `${this.prefix}seq`
    this.everything = `${this.prefix}t:${EVERYTHING}`
  }

  head(key: string): string {
    return `${this.prefix}h:${hash(key, 32)}`
  }

  chunk(headId: string, index: number): string {
    return `${this.prefix}c:${headId}:${index}`
  }

  chunks(headId: string, count: number): string[] {
    return Array.from({ length: count }, (_, index) => this.chunk(headId, index))
  }

  /** The list of the bodies in chunks that were written for the key whose head has this `name`. */
  bodies(name: string): string {
    return `${this.prefix}b:${name.slice(-32)}`
  }

  /** An item that expires with the head's ttl. It shows when a head is stale on a server that does not tell its time. */
  ttlMarker(headId: string): string {
    return `${this.prefix}f:${headId}`
  }

  lock(headId: string): string {
    return `${this.prefix}l:${headId}`
  }

  tag(tagId: string): string {
    return tagId === EVERYTHING ? this.everything : `${this.prefix}t:${tagId}`
  }

  pending(tagId: string): string {
    return `${this.prefix}p:${tagId}`
  }

  journal(page: bigint): string {
    return `${this.prefix}j:${page}`
  }
}
