import { expect } from 'vitest'
import { times } from './apps'
import { crowdOf } from './crowd'

/** The ways a server goes away, and comes back. */
export const KILLED = { name: 'killed', begin: (server) => server.stop(), end: (server) => server.start() }
export const FROZEN = { name: 'frozen', begin: (server) => server.freeze(), end: (server) => server.thaw() }

/** What `app` has logged about servers, as `'down 127.0.0.1:11211'`. */
export function serverLog(app) {
  return app.logs.map(({ msg, server }) => `${/a server (?:is )?(\w+)/.exec(msg)?.[1] ?? msg} ${server}`)
}

/** Three bursts of twenty callers for each of twenty keys. */
export async function expectOneGenerationPerKey(app) {
  const crowd = crowdOf(20, '1h')
  for (let burst = 0; burst < 3; burst++) {
    expect(await times(20, () => crowd.ask(app))).toEqual(Array(20).fill(crowd.values))
  }
  expect(crowd.generated.sort()).toEqual(crowd.keys.toSorted())
}
