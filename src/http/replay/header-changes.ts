import type { FastifyReply } from 'fastify'
import { type Fields, type FieldValue, fieldText, hopByHop, withMembers } from '../protocol/fields'
import { dropHeader } from '../tap/internals'

type Header = readonly [name: string, value: string | readonly string[]]

/** What a handler did to the reply's headers. What hooks had set before it belongs to one request, and is left out. */
export interface HeaderChanges {
  readonly set: readonly Header[]
  /** Members that the handler added to a list. */
  readonly appended: readonly Header[]
  readonly removed: readonly string[]
}

/** These describe the body, so they go with it whoever set them. */
const OF_THE_BODY = new Set(['content-type', 'content-encoding'])

export function snapshot(reply: FastifyReply | FastifyReply['raw']): Fields {
  const headers: Fields = reply.getHeaders()
  const copy: Record<string, FieldValue> = {}
  for (const name of Object.keys(headers)) if (headers[name] !== undefined) copy[name] = plain(headers[name])
  return copy
}

function plain(value: FieldValue): string | string[] {
  return Array.isArray(value) ? value.map(String) : String(value)
}

export function changesBetween(before: Fields, after: Fields): HeaderChanges {
  const skipped = hopByHop(after.connection)
  const set: Header[] = []
  const appended: Header[] = []
  for (const [name, value] of Object.entries(after)) {
    if (skipped.has(name)) continue
    const [old, current] = [fieldText(before[name]), fieldText(value)]
    if (OF_THE_BODY.has(name)) set.push([name, plain(value)])
    else if (name in before && old === current) continue
    else if (old !== '' && current.startsWith(`${old},`)) appended.push([name, current.slice(old.length + 1).trim()])
    else (name === 'vary' ? appended : set).push([name, plain(value)])
  }
  return { set, appended, removed: Object.keys(before).filter((name) => !(name in after)) }
}

/** Those of the changes that concern a header whose name `counts`. */
export function changesTo({ set, appended, removed }: HeaderChanges, counts: (name: string) => boolean): HeaderChanges {
  const only = (headers: readonly Header[]): Header[] => headers.filter(([name]) => counts(name))
  return { set: only(set), appended: only(appended), removed: removed.filter(counts) }
}

export function applyChanges(reply: FastifyReply, { set, appended, removed }: HeaderChanges): void {
  for (const name of removed) dropHeader(reply, name)
  // Arrays are copied because a hook may push into them.
  for (const [name, value] of set) reply.header(name, typeof value === 'string' ? value : [...value])
  for (const [name, value] of appended) appendHeader(reply, name, fieldText(value))
}

/** Adds those members of `list` that the header lacks. */
export function appendHeader(reply: FastifyReply, name: string, list: string): void {
  reply.header(name, withMembers(reply.getHeader(name), list))
}

/** Puts the headers back as they were in a snapshot. A wish to close the connection stands. */
export function restoreHeaders(reply: FastifyReply, before: Fields): void {
  const current = snapshot(reply)
  for (const name of Object.keys(current)) if (!(name in before) && name !== 'connection') dropHeader(reply, name)
  for (const [name, value] of Object.entries(before)) {
    if (name in current && fieldText(current[name]) === fieldText(value)) continue
    dropHeader(reply, name)
    reply.header(name, plain(value))
  }
}
