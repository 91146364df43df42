import { connect } from 'node:net'
import { localServer } from '../../memcached/support/local-server'

/** Stands before a real memcached or Redis, and passes everything on until it is told to cut. */
export async function startRelay({ port }) {
  let plan
  const relay = {
    cuts: 0,
    /** Hangs up on a connection `after` so many bytes of its 'commands' or 'replies': once, or `always`. */
    cut(direction, { after, always = false }) {
      plan = { direction, after, always }
    },
  }

  function forward(direction, from, to) {
    let passed = 0
    from.on('error', () => {}).on('close', () => to.end())
    from.on('data', (bytes) => {
      const room = plan?.direction === direction ? Math.max(plan.after - passed, 0) : Infinity
      passed += bytes.length
      to.write(bytes.subarray(0, room))
      if (bytes.length <= room) return
      relay.cuts++
      if (!plan.always) plan = undefined
      from.destroy()
    })
  }

  const { address } = await localServer((socket) => {
    const upstream = connect({ port, host: '127.0.0.1', noDelay: true })
    forward('commands', socket, upstream)
    forward('replies', upstream, socket)
  })
  return Object.assign(relay, { address })
}
