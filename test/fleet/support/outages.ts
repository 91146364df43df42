/** The ways a server goes away, and comes back. */
export const KILLED = { name: 'killed', begin: (server) => server.stop(), end: (server) => server.start() }
export const FROZEN = { name: 'frozen', begin: (server) => server.freeze(), end: (server) => server.thaw() }

/** What `app` has logged about servers, as `'down 127.0.0.1:11211'`. */
export function serverLog(app) {
  return app.logs.map(({ msg, server }) => `${/a server (?:is )?(\w+)/.exec(msg)?.[1] ?? msg} ${server}`)
}
