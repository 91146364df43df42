/** A part of a body, `end` excluded. */
export interface Span {
  readonly start: number
  readonly end: number
}

/** The one span of a body that a `Range` header asks for. Undefined for several, or for none in it. */
export function singleRange(range: string, length: number): Span | undefined {
  const [, first, last] = /^bytes=(\d*)-(\d*)$/i.exec(range.trim()) ?? []
  if (!first && !last) return undefined
  const start = first ? Number(first) : Math.max(0, length - Number(last))
  const end = first && last ? Math.min(length, Number(last) + 1) : length
  return start < end ? { start, end } : undefined
}
