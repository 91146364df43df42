import { connect } from 'node:net'
import { setImmediate as nextTurn, setTimeout as pause } from 'node:timers/promises'
import { localServer } from '../../memcached/support/local-server'

/**
 * Stands before the first of two real memcacheds. A fault that is `armed` strikes once its `afterBytes` have gone its
 * `way`. No fault changes a byte, and commands that were held up still arrive after the client has hung up.
 */
export async function faultyRelay([first, second], onStrike) {
  const pairs = []
  let { port } = first

  const endings = {
    reset(pair) {
      pair.isDead = true
      if (!pair.client.destroyed) pair.client.resetAndDestroy()
    },
    'hang up'(pair) {
      pair.isDead = true
      pair.client.end()
    },
    forget(pair) {
      pair.isDead = true
    },
    'forget all': () => pairs.forEach(endings.forget),
  }

  const relay = {
    armed: [],
    /** To the client, a move to the empty memcached is a restart. A host that reboots `forget`s its connections. */
    restart(ending) {
      port = second.port
      pairs.forEach(endings[ending])
    },
  }

  /** The fault that is due within `length` more bytes, with what is left of its `afterBytes`. */
  function takeDue(way, length) {
    const fault = relay.armed.find((each) => each.way === way)
    if (!fault) return
    if (fault.afterBytes < length) return relay.armed.splice(relay.armed.indexOf(fault), 1)[0]
    fault.afterBytes -= length
  }

  async function pass(pair, way, to, bytes) {
    let rest = bytes
    const write = (length) => {
      if (!pair.isDead && to.writable) to.write(rest.subarray(0, length))
      rest = rest.subarray(length)
    }
    while (rest.length > 0 && !pair.isDead) {
      const due = takeDue(way, rest.length)
      write(due?.afterBytes ?? rest.length)
      if (!due) return
      onStrike(due.fault)
      if (due.fault === 'split') {
        for (const length of due.pieces) await nextTurn(write(length))
      } else if (due.fault in endings) {
        // A reset discards what the other side has yet to read.
        await nextTurn()
        endings[due.fault](pair)
      } else if (due.fault !== 'retire') await pause(due.lasts)
    }
  }

  function carry(pair, way, from, to) {
    let passed = Promise.resolve()
    const inTurn = (step) => {
      passed = passed.then(step)
    }
    from.on('data', (bytes) => {
      // So that a fault which lasts fills the sender's socket.
      from.pause()
      inTurn(() => pass(pair, way, to, bytes).then(() => from.resume()))
    })
    from.on('close', () => inTurn(() => to.end()))
  }

  const { address } = await localServer((client) => {
    const upstream = connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => {})
    const pair = { client, isDead: false }
    pairs.push(pair)
    carry(pair, 'commands', client, upstream)
    carry(pair, 'replies', upstream, client)
  })
  return Object.assign(relay, { address })
}
