import Fastify from 'fastify'
import { expect, onTestFinished, test } from 'vitest'
import dogpile from '../../src/plugin'

test("a line about an entry has its policy's name, and keeps the logger's own", async () => {
  const lines = []
  const app = Fastify({ logger: { name: 'shop', stream: { write: (line) => lines.push(JSON.parse(line)) } } })
  onTestFinished(() => app.close())
  await app.register(dogpile, { servers: 'memory', maxValueBytes: 1024 })
  await app.smartGet('large', { name: 'reports' }, () => 'x'.repeat(2000))

  await app.smartGet('old', { name: 'prices', ttl: '1h', staleIfError: '1h' }, () => 'old')
  await app.smartCache.delete('old', { soft: true })
  await app.smartGet('old', { name: 'prices', ttl: '1h', staleIfError: '1h' }, () => Promise.reject(new Error('down')))

  expect(lines).toMatchObject([
    { name: 'shop', cacheName: 'reports', key: 'large' },
    { name: 'shop', cacheName: 'prices', key: 'old', err: { message: 'down' } },
  ])
})
