// Loads the plugin, lets full collections find no tick queued, and prints what V8 then knows of `process.nextTick`.
const { setImmediate: nextTurn } = require('node:timers/promises')

const clock = process.argv[2] === 'faked' && require('@sinonjs/fake-timers').install({ toFake: ['nextTick'] })
require('fastify-dogpile')
if (clock) clock.uninstall()

async function main() {
  for (let round = 0; round < 5; round++) {
    for (let tick = 0; tick < 100; tick++) process.nextTick(() => {})
    await nextTurn()
    globalThis.gc()
  }
  new Function('%DebugPrint(process.nextTick)')()
}
main()
