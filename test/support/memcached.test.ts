import { expect, test } from 'vitest'
import { createProject } from '../package/project'
import { accepts, startMemcached } from './memcached'
import { until } from './until'

test('a server that cannot start is an error', async () => {
  await expect(startMemcached({ args: ['--no-such-option'] })).rejects.toThrow()
}, 90_000)

test('a frozen server does not outlive a run that is killed', async () => {
  const project = createProject({
    'run.mjs': `
      import { writeSync } from 'node:fs'
      import { startMemcached } from '${new URL('../../scripts/memcached.mjs', import.meta.url)}'
      const server = await startMemcached()
      await server.freeze()
      writeSync(1, String(server.port))
      process.kill(process.pid, 'SIGKILL')`,
  })
  const { code, output } = await project.node(['run.mjs'])
  expect({ code, output }).toEqual({ code: 'SIGKILL', output: expect.stringMatching(/^\d+$/) })
  // testcontainers reaps a container ten seconds after its owner has gone.
  await until(async () => !(await accepts(Number(output))), { timeout: 25_000, every: 100 })
})
