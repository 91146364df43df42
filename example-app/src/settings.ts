export interface Settings {
  port: number
  servers: string
  reportTime: number
}

function wholeNumber(name: string, fallback: number, most: number): number {
  const text = process.env[name]
  if (!text) return fallback
  if (/^\d+$/.test(text) && Number(text) <= most) return Number(text)
  throw new Error(`${name} takes a whole number from 0 to ${most}, not "${text}"`)
}

export function readSettings(): Settings {
  return {
    port: wholeNumber('PORT', 3000, 65_535),
    servers: process.env.MEMCACHED_SERVERS || 'memory',
    reportTime: wholeNumber('REPORT_MS', 300, 10_000),
  }
}
