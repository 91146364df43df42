import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { onTestFinished } from 'vitest'

/** A loopback server that ends with the test. `onSocket` also gets the connection's number, from 0. */
export async function localServer(onSocket) {
  const sockets = []
  const server = createServer({ noDelay: true }, (socket) => {
    socket.on('error', () => {})
    onSocket(socket, sockets.push(socket) - 1)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const stop = () => {
    server.close()
    for (const socket of sockets) socket.destroy()
  }
  onTestFinished(stop)
  return { address: `127.0.0.1:${server.address().port}`, sockets, stop }
}

/** Stands before a real memcached. `onReply(bytes, socket, number)` decides what of its replies the client gets. */
export function tap({ port }, onReply) {
  return localServer((socket, number) => {
    const upstream = connect({ port, host: '127.0.0.1', noDelay: true })
    upstream.on('data', (bytes) => socket.writable && onReply(bytes, socket, number))
    upstream.on('error', () => socket.destroy())
    socket.on('close', () => upstream.destroy())
    socket.pipe(upstream)
  })
}
