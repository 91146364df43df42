import type { FastifyRequest } from 'fastify'
import { headerStores } from '../fastify/internals'
import type { Fields } from '../protocol/fields'

/** Makes a request look like a plain GET, so that what the handler and the hooks make of it will do for everyone. */
export class Disguise {
  private readonly method: string
  private readonly conditions: Fields

  constructor(
    private readonly request: FastifyRequest,
    private readonly shownMethod: 'GET' | 'HEAD',
  ) {
    this.method = request.method
    const { headers } = request
    this.conditions = { 'if-none-match': headers['if-none-match'], 'if-modified-since': headers['if-modified-since'] }
  }

  /** The only conditions that the request then carries are `validators`. */
  wear(validators: Fields = {}): void {
    this.show(this.shownMethod, validators)
  }

  takeOff(): void {
    this.show(this.method, this.conditions)
  }

  private show(method: string, conditions: Fields): void {
    this.request.raw.method = method
    for (const headers of headerStores(this.request)) {
      for (const name of ['if-none-match', 'if-modified-since']) {
        if (headers[name] === conditions[name]) continue
        if (conditions[name] === undefined) delete headers[name]
        else headers[name] = conditions[name]
      }
    }
  }
}
