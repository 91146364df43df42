import { expect, test } from 'vitest'
import { createLinkedProject } from './project'

/** What `body` returns in plain Node, where the test runner's own interop can't help it. */
async function evaluate(body) {
  const script = `(async () => { ${body} })().then((result) => console.log(JSON.stringify(result)))`
  const { code, output } = await createLinkedProject({ 'main.cjs': script }).node(['main.cjs'])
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

test.for(['fastify-dogpile', 'fastify-dogpile/memcached'])(
  'every export of %s can be imported by name',
  async (name) => {
    const { required, imported } = await evaluate(`
    return { required: Object.keys(require('${name}')), imported: Object.keys(await import('${name}')) }`)
    expect(required).not.toEqual([])
    expect(imported).toEqual(expect.arrayContaining(required))
  },
)

test('the memcached client loads without Fastify', async () => {
  const loaded = await evaluate(`require('fastify-dogpile/memcached'); return Object.keys(require.cache)`)
  const packages = loaded.map((file) => /node_modules[\\/]([^\\/]+)/.exec(file)?.[1])
  expect(packages).toContain('memjs')
  expect(packages).not.toContain('fastify')
  expect(packages).not.toContain('fastify-plugin')
})
