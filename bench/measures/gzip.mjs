import { printRates } from '../support/report.mjs'
import { routeHits } from '../support/route-hits.mjs'

export default async function gzip({ rounds }) {
  const ways = ['encodings', '@fastify/compress']
  const apps = Object.fromEntries(ways.map((gzipBy) => [gzipBy, { contender: 'dogpile', gzipBy }]))
  const samples = await routeHits(apps, { rounds, bytes: 102_400, headers: { 'accept-encoding': 'gzip' } })
  printRates('Hits of 100 KB, gzipped', ['hits/s', 'ratio'], samples, samples['@fastify/compress'])
}
