import { TOKEN } from '../../base/http-token'
import { isSetCookie } from '../../base/set-cookie'

/** A header's value as Node and Fastify hold it. */
export type FieldValue = string | number | readonly (string | number)[] | undefined

/** Headers by lower-case name. */
export type Fields = Readonly<Record<string, FieldValue>>

const MEMBER = /(?:[^,"]+|"(?:[^"\\]|\\.)*"?)+/g
const ARGUMENT = /=\s*(?:"(?:[^"\\]|\\.)*"|[^\s,;]*)/g
const DIRECTIVE = `${TOKEN}(?:=(?:${TOKEN}|"[ !#-~]*"))?`
const DIRECTIVE_LIST = new RegExp(`^${DIRECTIVE}(?: *, *${DIRECTIVE})*$`)
const DAY = '(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*'
const CLOCK = String.raw`\d\d:\d\d:\d\d`
const GMT_DATE = new RegExp(String.raw`^${DAY}, \d\d[ -][a-z]{3}[ -](?:\d\d){1,2} ${CLOCK} GMT$`, 'i')
const SHORT_YEAR = /(?<=[a-z][ -])\d\d(?= )/i
const ASCTIME_DATE = new RegExp(String.raw`^${DAY} [a-z]{3} [ \d]\d ${CLOCK} \d{4}$`, 'i')

/** A repeated header means the same as its lines joined by commas. */
export function fieldText(value: FieldValue): string {
  return Array.isArray(value) ? value.join(', ') : String(value ?? '')
}

export function areSame(one: Fields, other: Fields): boolean {
  const names = Object.keys(one)
  const isSame = (name: string): boolean => name in other && fieldText(one[name]) === fieldText(other[name])
  return names.length === Object.keys(other).length && names.every(isSame)
}

export function without(fields: Fields, name: string): Fields {
  return Object.fromEntries(Object.entries(fields).filter(([each]) => each !== name))
}

/** The members of a list. A comma inside quotes separates nothing. */
export function members(value: FieldValue): string[] {
  if (value === undefined) return []
  return (fieldText(value).match(MEMBER) ?? []).map((member) => member.trim()).filter((member) => member !== '')
}

/** The members of a list of case-insensitive names. */
export function tokens(value: FieldValue): string[] {
  return members(value).map((member) => member.toLowerCase())
}

/** A header's value with those members of `list` that it lacks. */
export function withMembers(value: FieldValue, list: string): string {
  if (value === undefined || value === list) return list
  const present = tokens(value)
  return [fieldText(value), ...members(list).filter((each) => !present.includes(each.toLowerCase()))].join(', ')
}

/** The names in a list, even where `;` or a space stands for the comma: for reading what restricts sharing. */
export function namesIn(value: FieldValue): string[] {
  if (value === undefined) return []
  return (
    fieldText(value)
      .toLowerCase()
      .replace(ARGUMENT, ' ')
      .match(/[^\s,;"]+/g) ?? []
  )
}

/** Directives such as Cache-Control's, by lower-case name, with their arguments unquoted. The first of a name counts. */
export function directives(value: FieldValue): Map<string, string> {
  const found = new Map<string, string>()
  for (const member of tokens(value)) {
    const [name = '', argument = ''] = member.split('=', 2).map((part) => part.trim())
    if (!found.has(name)) found.set(name, argument.replace(/^"(.*)"$/, '$1'))
  }
  return found
}

/** Whether `value` is a well-formed Cache-Control. */
export function isDirectiveList(value: unknown): boolean {
  return typeof value === 'string' && DIRECTIVE_LIST.test(value)
}

/** Milliseconds since the epoch, for the three forms of RFC 9110 §5.6.7 only: `Date.parse` finds a date in `'0'`. */
export function httpDate(value: FieldValue): number | undefined {
  if (value === undefined) return undefined
  const text = fieldText(value).trim()
  const time = GMT_DATE.test(text) ? gmtDate(text) : ASCTIME_DATE.test(text) ? Date.parse(`${text} GMT`) : Number.NaN
  return Number.isNaN(time) ? undefined : time
}

/** A year of two digits is the latest that is at most 50 years ahead. `Date.parse` would put 50 and up before 2000. */
function gmtDate(text: string): number {
  if (!SHORT_YEAR.test(text)) return Date.parse(text)
  const latest = new Date(Date.now())
  latest.setUTCFullYear(latest.getUTCFullYear() + 50)
  const century = Math.floor(latest.getUTCFullYear() / 100)
  const timeIn = (hundreds: number): number => Date.parse(text.replace(SHORT_YEAR, (year) => `${hundreds}${year}`))
  return timeIn(century) <= latest.getTime() ? timeIn(century) : timeIn(century - 1)
}

/** A count of seconds, in milliseconds, capped as RFC 9111 §1.2.2 says. */
export function deltaSeconds(text: string | undefined): number | undefined {
  return text !== undefined && /^\d+$/.test(text) ? Math.min(Number(text), 2 ** 31) * 1000 : undefined
}

export function setsCookie(headers: Fields): boolean {
  return Object.keys(headers).some((name) => isSetCookie(name) && fieldText(headers[name]) !== '')
}

const HOP_BY_HOP: ReadonlySet<string> = new Set([
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authentication-info',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
])

/** The headers that describe one connection, not the response (RFC 9111 §3.1). */
export function hopByHop(connection: FieldValue): ReadonlySet<string> {
  return connection === undefined ? HOP_BY_HOP : new Set([...HOP_BY_HOP, ...tokens(connection)])
}
