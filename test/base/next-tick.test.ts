import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { expect, test } from 'vitest'

const probe = fileURLToPath(new URL('support/next-tick-probe.cjs', import.meta.url))

test.for(['real', 'faked'])(
  'a full collection does not slow down process.nextTick, %s as the plugin loads',
  async (how) => {
    const { stdout } = await promisify(execFile)(process.execPath, [
      '--expose-gc',
      '--allow-natives-syntax',
      probe,
      how,
    ])

    // One for each property of a tick. Should Node come to build ticks otherwise, the plugin need no longer keep one.
    const states = stdout.match(/(?<=DefineKeyedOwnPropertyInLiteral )[A-Z]+/g)
    expect(new Set(states)).toEqual(new Set(['MONOMORPHIC']))
  },
)
