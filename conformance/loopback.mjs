// Loaded into the suite's origin, which names no host and would otherwise serve its folder to the whole network.
import { Server } from 'node:net'

const { listen } = Server.prototype
Server.prototype.listen = function listenOnLoopback(port) {
  return listen.call(this, Number(port), '127.0.0.1')
}
