import { IncomingMessage, ServerResponse } from 'node:http'
import { Socket } from 'node:net'
import type { TLSSocket } from 'node:tls'

const OF_THE_SOCKET = [
  ...['remoteAddress', 'remotePort', 'remoteFamily', 'localAddress', 'localPort'],
  ...['encrypted', 'authorized', 'authorizationError', 'servername', 'alpnProtocol'],
]
const OF_THE_REQUEST = ['method', 'url', 'httpVersion', 'httpVersionMajor', 'httpVersionMinor', 'authority', 'scheme']

/** A socket that leads nowhere, and tells of the client's what that told when this was made. */
class Nowhere extends Socket {
  constructor(real: Socket | undefined) {
    super()
    for (const name of OF_THE_SOCKET) Object.defineProperty(this, name, { value: Reflect.get(Object(real), name) })
    const certificate = (real as Partial<TLSSocket> | undefined)?.getPeerCertificate?.()
    if (certificate) Object.assign(this, { getPeerCertificate: () => certificate })
    this.on('error', () => {})
  }

  override _write(_chunk: unknown, _encoding: unknown, done: () => void): void {
    done()
  }

  override _writev(_chunks: unknown, done: () => void): void {
    done()
  }
}

/** Node's side of a request and its response, like the client's so far, on a connection that nobody is at the end of. */
export class DeadEnd {
  readonly request: IncomingMessage
  readonly response: ServerResponse

  constructor(realRequest: IncomingMessage, realResponse: ServerResponse) {
    const request = new IncomingMessage(new Nowhere(realRequest.socket))
    for (const name of OF_THE_REQUEST) Reflect.set(request, name, Reflect.get(realRequest, name))
    request.headers = { ...realRequest.headers }
    request.rawHeaders = [...realRequest.rawHeaders]
    request.complete = true
    request.push(null)
    const response = new ServerResponse(request).on('error', () => {})
    response.assignSocket(request.socket)
    response.statusCode = realResponse.statusCode
    for (const [name, value] of Object.entries(realResponse.getHeaders())) {
      if (value !== undefined) response.setHeader(name, Array.isArray(value) ? [...value] : value)
    }
    this.request = withAttached(request, realRequest)
    this.response = withAttached(response, realResponse)
  }

  /** To whatever still listens, the client has left. */
  close(): void {
    this.request.destroy()
    this.request.socket.destroy()
  }
}

/** Adds what middleware has attached, such as `req.user` and `res.locals`. */
function withAttached<T extends object>(target: T, real: object): T {
  for (const name of Object.keys(real)) if (!(name in target)) Reflect.set(target, name, Reflect.get(real, name))
  return target
}
