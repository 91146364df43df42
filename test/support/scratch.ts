import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'

/** A folder that is removed with the test. Returns a function from a name to its path there, which writes any `content`. */
export function scratch() {
  const folder = mkdtempSync(join(tmpdir(), 'dogpile-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  return (name, content) => {
    if (content !== undefined) writeFileSync(join(folder, name), content)
    return join(folder, name)
  }
}
