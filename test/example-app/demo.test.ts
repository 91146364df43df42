import { expect, test } from 'vitest'
import { root } from '../../scripts/root.mjs'
import { run } from '../package/project'

const demo = (...args) => run(process.execPath, ['scripts/demo.mjs', ...args], { cwd: root })

test('the demo counts a handler run per request without the cache, and one per herd with it', async () => {
  const { code, output } = await demo('--processes', '2', '--requests', '10')
  expect(code, output).toBe(0)
  expect(output).toMatch(/^ +no cache +cache, cold +cache, fresh +cache, stale$/m)
  expect(output).toMatch(/^handler runs +20 +1 +0 +1$/m)
  expect(output).toMatch(/^failed +0 +0 +0 +0$/m)
})

test('the demo refuses a herd beyond its bounds', async () => {
  expect(await demo('--requests', '100000')).toEqual({
    code: 1,
    output: expect.stringContaining('--requests takes a whole number from 1 to 500'),
  })
})
