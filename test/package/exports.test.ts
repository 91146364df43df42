import { expect, test } from 'vitest'
import { createIsolatedProject, createLinkedProject } from './project'

/** What `body` returns in plain Node, where the test runner's own interop can't help it. */
async function evaluate(body, create = createLinkedProject) {
  const script = `(async () => { ${body} })().then((result) => console.log(JSON.stringify(result)))`
  const { code, output } = await create({ 'main.cjs': script }).node(['main.cjs'])
  expect(code, output).toBe(0)
  return JSON.parse(output)
}

test('require, its .default and import all give the one plugin', async () => {
  const result = await evaluate(`
    const plugin = require('fastify-dogpile')
    const imported = await import('fastify-dogpile')
    return [plugin[Symbol.for('plugin-meta')].name, plugin.default === plugin, imported.default === plugin]`)
  expect(result).toEqual(['fastify-dogpile', true, true])
})

test.for(['fastify-dogpile', 'fastify-dogpile/cache', 'fastify-dogpile/memcached', 'fastify-dogpile/otel'])(
  'every export of %s can be imported by name',
  async (name) => {
    const { required, imported } = await evaluate(`
    return { required: Object.keys(require('${name}')), imported: Object.keys(await import('${name}')) }`)
    expect(required).not.toEqual([])
    expect(imported).toEqual(expect.arrayContaining(required))
  },
)

test.for(['fastify-dogpile/cache', 'fastify-dogpile/memcached'])('%s loads without Fastify', async (name) => {
  const loaded = await evaluate(`require('${name}'); return Object.keys(require.cache)`)
  const packages = loaded.map((file) => /node_modules[\\/]([^\\/]+)/.exec(file)?.[1])
  expect(packages).toContain('memjs')
  expect(packages).not.toContain('fastify')
  expect(packages).not.toContain('fastify-plugin')
})

test('fastify-dogpile/cache exports createCache alone, which works where Fastify is not installed', async () => {
  const result = await evaluate(
    `const { createCache } = await import('fastify-dogpile/cache')
    const cache = await createCache({ servers: 'memory' })
    await cache.smartCache.set('key', 'written')
    const values = [await cache.smartGet('key', () => 'generated')]
    await cache.smartCache.refresh('key', () => 'refreshed')
    values.push((await cache.smartCache.peek('key')).value)
    await cache.close()
    return {
      fastify: await import('fastify').catch(({ code }) => code),
      exports: Object.keys(require('fastify-dogpile/cache')),
      members: Object.keys(cache).sort(),
      values,
    }`,
    (files) => createIsolatedProject(files, { packages: [] }),
  )
  expect(result).toEqual({
    fastify: 'ERR_MODULE_NOT_FOUND',
    exports: ['createCache'],
    members: ['close', 'smartCache', 'smartGet', 'smartGetMany'],
    values: ['written', 'refreshed'],
  })
})

test('only fastify-dogpile/otel loads @opentelemetry/api, and it exports instrument alone', async () => {
  const result = await evaluate(`
    const hasApi = () => Object.keys(require.cache).some((file) => file.includes('@opentelemetry'))
    await require('fastify')().register(require('fastify-dogpile'), { servers: 'memory' }).ready()
    require('fastify-dogpile/memcached')
    const cache = await require('fastify-dogpile/cache').createCache({ servers: 'memory' })
    const before = hasApi()
    const otel = require('fastify-dogpile/otel')
    otel.instrument(cache.smartCache)
    return [before, hasApi(), Object.keys(otel), await cache.smartGet('key', () => 'without an SDK')]`)
  expect(result).toEqual([false, true, ['instrument'], 'without an SDK'])
})
