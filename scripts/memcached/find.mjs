import { which } from '../which.mjs'
import { containerLauncher } from './container.mjs'
import { debianLauncher, isUnpacked } from './debian.mjs'
import { processLauncher } from './process.mjs'

const ADVICE = `Do one of these, then run the command again:
  macOS            brew install memcached
  Debian, Ubuntu   sudo apt-get install memcached
  Fedora           sudo dnf install memcached
  Alpine           apk add memcached
  anywhere         start Docker`

/** A function that launches a real memcached, from the first source that has one. */
export async function findMemcached() {
  const program = which('memcached')
  if (program) return processLauncher(program)
  // An earlier run found no Docker; asking again would slow every test file.
  if (isUnpacked()) return debianLauncher()

  const reasons = ['PATH: there is none']
  for (const [source, launcher] of Object.entries({ Docker: containerLauncher, apt: debianLauncher })) {
    try {
      return await launcher()
    } catch (error) {
      reasons.push(`${source}: ${error.message.trim()}`)
    }
  }
  throw new Error(`This command needs a real memcached, and found none.\n  ${reasons.join('\n  ')}\n${ADVICE}`)
}
