import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { root } from '../../scripts/root.mjs'

export const read = (path) => readFileSync(join(root, path), 'utf8')

export const filesIn = (folder, extension) =>
  readdirSync(join(root, folder), { recursive: true })
    .filter((name) => name.endsWith(extension))
    .map((name) => `${folder}/${name}`)

export const pages = ['README.md', 'CONTRIBUTING.md', ...filesIn('docs', '.md')]
