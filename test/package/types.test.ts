import { expect, test } from 'vitest'
import { createLinkedProject, fixture } from './project'

test.for([
  ['an ES module', 'usage.mts', 'usage.ts', ['--module', 'node16']],
  ['CommonJS', 'usage.cts', 'usage.ts', ['--module', 'node16']],
  ['a bundler', 'usage.ts', 'usage.ts', ['--module', 'esnext', '--moduleResolution', 'bundler']],
  ['import = require', 'require.cts', 'require.cts', ['--module', 'node16']],
])('the types infer results and reject mistakes in %s', async ([, file, source, options]) => {
  const project = createLinkedProject({ [file]: fixture(source) })
  expect(await project.tsc('--noEmit', '--skipLibCheck', ...options, file)).toEqual({ code: 0, output: '' })
})
