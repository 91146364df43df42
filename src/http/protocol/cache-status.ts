import type { FastifyReply } from 'fastify'
import type { Entry, Result } from '../../cache/job'
import { fieldText } from './fields'

/** The values that `holdCacheStatus` has set. Each is an array, to be told from the same text from an upstream. */
const placeholders = new WeakSet<object>()

/** RFC 9211 lists caches from the origin outwards, so ours goes after what the handler passed on. */
export function setCacheStatus(reply: FastifyReply, parameters: string, upstream = ''): void {
  reply.header('cache-status', upstream === '' ? `dogpile; ${parameters}` : `${upstream}, dogpile; ${parameters}`)
}

/** Adds ours to the `Cache-Status` that the handler has set. */
export function addCacheStatus(reply: FastifyReply, parameters: string): void {
  const current = reply.getHeader('cache-status')
  const isOurs = typeof current === 'object' && placeholders.has(current)
  setCacheStatus(reply, parameters, fieldText(isOurs ? reply.raw.getHeader('cache-status') : current))
}

/** Sets ours before the handler runs, so that `addCacheStatus` replaces it. */
export function holdCacheStatus(reply: FastifyReply, parameters: string): void {
  const value = [`dogpile; ${parameters}`]
  placeholders.add(value)
  reply.header('cache-status', value)
}

export function bypassed(reason: string): string {
  return `fwd=bypass; detail=${reason}`
}

export function forwarded(hadOld: boolean, variant: boolean): string {
  return hadOld ? 'fwd=stale' : variant ? 'fwd=vary-miss' : 'fwd=uri-miss'
}

/** The `ttl` parameter: negative once stale, and left out for what never expires. */
export function remaining({ staleAt }: Entry<unknown>, now: number): string {
  if (staleAt === Infinity) return ''
  return `; ttl=${staleAt === now ? -1 : Math.floor((staleAt - now) / 1000)}`
}

export function storedOrWhyNot({ stored, reason }: { stored: boolean; reason?: string | undefined }): string {
  return stored ? '; stored' : reason ? `; detail=${reason}` : ''
}

export function describeResult(result: Result<unknown>, now: number, variant = false): string {
  if (result.outcome === 'generated') {
    return result.bypass ? bypassed(result.bypass) : forwarded(result.hadOld, variant) + storedOrWhyNot(result)
  }
  if (result.outcome === 'waited') return `${forwarded(result.hadOld, variant)}; collapsed`
  return `hit${remaining(result.entry, now)}`
}

/** `initialAge` is how old the response already was when it was generated. */
export function setAge(reply: FastifyReply, entry: Entry<unknown>, now: number, initialAge = 0): void {
  reply.header('age', `${Math.floor((Math.max(0, now - entry.createdAt) + initialAge) / 1000)}`)
}
