import { IncomingMessage, ServerResponse } from 'node:http'
import { Socket } from 'node:net'
import { finished } from 'node:stream'
import type { TLSSocket } from 'node:tls'
import type { FastifyRequest } from 'fastify'
import { real } from '../../base/runtime'

const OF_THE_REQUEST = ['method', 'httpVersion', 'httpVersionMajor', 'httpVersionMinor', 'authority', 'scheme']
const OF_THE_SOCKET = [
  ...['server', 'remoteAddress', 'remotePort', 'remoteFamily', 'localAddress', 'localPort', 'localFamily'],
  ...['encrypted', 'authorized', 'authorizationError', 'servername', 'alpnProtocol'],
]
const OF_TLS = ['getPeerX509Certificate', 'getProtocol', 'getCipher'] as const
/** In HTTP/2 these are two headers, which change with them, as in `rewriteUrl`. */
const OF_HTTP2 = { url: pseudoHeader(':path'), method: pseudoHeader(':method') }
/** Far more than the page of a hook that refuses, or of a not-found handler. */
const MOST_BYTES = 1 << 20

/** Node's side of a request as a client sent it, and a response that is written to nowhere. */
export class NullConnection {
  readonly request: IncomingMessage
  readonly response: ServerResponse
  private readonly socket = new NullSocket()
  private isWanted = true

  /** To be made before the client is answered, since a closed socket no longer tells its address or its certificate. */
  constructor(client: FastifyRequest) {
    const { socket } = this
    socket.resemble(Object(client.raw.socket))
    const request = new IncomingMessage(socket)
    for (const name of OF_THE_REQUEST) Reflect.set(request, name, Reflect.get(client.raw, name))
    request.url = client.originalUrl
    copyHeaders(request, client.raw)
    if (':path' in request.headers) Object.defineProperties(request, OF_HTTP2)
    request.complete = true
    request.push(null)
    this.request = request.on('error', () => {})
    this.response = new ServerResponse(request).on('error', () => {})
    this.response.assignSocket(socket)

    // As Node's server ends an exchange. A request that is destroyed before it has been read counts as aborted.
    this.response.once('finish', () => finished(request.resume(), () => socket.destroy()))
    socket.once('close', () => request.destroy())
    socket.on('drain', () => this.response.emit('drain'))
    socket.on('written', () => {
      if (!this.isWanted || socket.taken > MOST_BYTES) this.hangUpOnStream()
    })
  }

  /**
   * Leaves, as a client would, if a response is being streamed now or later: it may be endless. Any other response still
   * ends as usual, so that its `onResponse` hooks release what earlier hooks took.
   */
  hangUpOnStream(): void {
    this.isWanted = false
    if (this.response.headersSent && !this.response.writableEnded) this.hangUp()
  }

  hangUp(): void {
    this.socket.destroy()
  }
}

class NullSocket extends Socket {
  taken = 0

  constructor() {
    super()
    this.on('error', () => {})
  }

  /** Takes on what the client's socket tells now, and what the app has attached to it. */
  resemble(client: Partial<TLSSocket>): void {
    const give = (name: string, value: unknown): void => {
      Object.defineProperty(this, name, { value, writable: true, configurable: true })
    }
    for (const name of Object.keys(client))
      if (!name.startsWith('_') && !(name in this)) give(name, Reflect.get(client, name))
    for (const name of OF_THE_SOCKET) give(name, Reflect.get(client, name))
    if (!client.getPeerCertificate) return
    const [certificate, chain] = [client.getPeerCertificate(), client.getPeerCertificate(true)]
    give('getPeerCertificate', (isDetailed?: boolean) => (isDetailed ? chain : certificate))
    for (const name of OF_TLS) {
      const value = client[name]?.()
      give(name, () => value)
    }
  }

  override _write(chunk: Buffer, _encoding: unknown, done: () => void): void {
    this._writev([{ chunk }], done)
  }

  /** In a later turn, or an endless stream would never let the event loop go on. */
  override _writev(chunks: { chunk: Buffer }[], done: () => void): void {
    for (const { chunk } of chunks) this.taken += chunk.length
    real.setImmediate(() => {
      this.emit('written')
      done()
    })
  }
}

function pseudoHeader(name: string): PropertyDescriptor & ThisType<IncomingMessage> {
  return {
    get(): unknown {
      return this.headers[name]
    },
    set(value: string): void {
      this.headers[name] = value
    },
  }
}

/** From the lines that the client sent, since its hooks may have changed or removed a header after acting on it. */
function copyHeaders(request: IncomingMessage, client: IncomingMessage): void {
  const lines = [...client.rawHeaders]
  const distinct: Record<string, string[]> = Object.create(null)
  for (let index = 0; index < lines.length; index += 2) {
    const name = (lines[index] as string).toLowerCase()
    distinct[name] = [...(distinct[name] ?? []), lines[index + 1] as string]
  }
  // How a repeated header is joined depends on its name, so that is taken as Node did it.
  const joined = (name: string, values: string[]): unknown =>
    (values.length > 1 ? client.headers[name] : undefined) ?? values.join(name === 'cookie' ? '; ' : ', ')
  const headers = Object.fromEntries(Object.entries(distinct).map(([name, values]) => [name, joined(name, values)]))
  Object.assign(request, { rawHeaders: lines, headersDistinct: distinct, headers })
}
