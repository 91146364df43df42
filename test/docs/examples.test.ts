import { expect, test } from 'vitest'
import { createLinkedProject } from '../package/project'
import { pages, read } from './pages'

/** What the examples leave to the reader's own app. */
const readersApp = `
import type { FastifyInstance, FastifyRequest } from 'fastify'
import type plugin from 'fastify-dogpile'
import type httpProxy from '@fastify/http-proxy'

declare global {
  const app: FastifyInstance
  const dogpile: typeof plugin
  const proxy: typeof httpProxy
  const servers: string[]
  function auth(request: FastifyRequest): Promise<void>
  function buildReport(): Promise<object>
  function loadTopTen(): Promise<string[]>
  function loadUser(id: string | number): Promise<{ id: number }>
  function loadUsers(ids: number[]): Promise<{ id: number; team: number }[]>
}
`

test('every example in the manual compiles', async () => {
  const files = { 'readers-app.mts': readersApp }
  for (const page of pages) {
    for (const [index, [, source]] of [...read(page).matchAll(/^```ts\n(.*?)^```/gms)].entries()) {
      files[`${page.replace('/', '-')}-${index + 1}.mts`] = source
    }
  }
  expect(Object.keys(files)).toContain('README.md-1.mts')
  const compiled = await createLinkedProject(files).tsc(
    '--module',
    'node16',
    '--skipLibCheck',
    '--noEmit',
    ...Object.keys(files),
  )
  expect(compiled).toEqual({ code: 0, output: '' })
})
