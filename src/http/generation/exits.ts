import type { FastifyReply } from 'fastify'
import { isWriteHeadWrapped } from '../response/middleware'
import type { HeldReply } from './held-reply'

export interface Exits {
  /** The response leaves by a way that can't be stored. Resolves once the cache knows. */
  escaped(way: string, status?: number): Promise<unknown>
  /** The last moment to add a header. It may change the arguments of `writeHead`. */
  writingHeaders(values: unknown[]): void
  /** By Fastify, or by a handler that goes around it. */
  headersWritten(): void
  /** The client has left, and there is no telling whether the handler will still answer. */
  abandoned(): void
  /** Resolves when the generation is over, whichever way. */
  readonly ended: Promise<unknown>
}

/**
 * Watches the ways out of a handler that pass no `onSend` hook of its route. Each must let go of the lock. What it returns
 * tells whether anyone else has wrapped `writeHead`, as Express middleware does to add headers at the last moment.
 */
export function watchExits(reply: FastifyReply, held: HeldReply, patience: number, exits: Exits): () => boolean {
  const { raw } = reply
  const wasWrapped = isWriteHeadWrapped(reply)
  after(reply, 'hijack', () => exits.escaped('hijack'))
  after(reply, 'trailer', () => exits.escaped('trailer'))
  after(
    raw,
    'writeHead',
    () => exits.headersWritten(),
    (values) => exits.writingHeaders(values),
  )
  const { writeHead } = raw

  const { callNotFound } = reply
  const notFound = (): FastifyReply => {
    // Held, so that the client can't be back before the old page is gone.
    held.hold(
      () => exits.escaped('not-found', 404),
      () => callNotFound.call(reply),
    )
    return reply
  }
  reply.callNotFound = notFound

  raw.on('close', () => {
    if (raw.writableEnded) return void exits.escaped('raw')
    // A handler with a promise is waited for. One without may have seen the client leave and dropped the work.
    const timer = setInterval(() => held.detached && !held.begun && exits.abandoned(), patience).unref()
    void exits.ended.finally(() => clearInterval(timer))
  })
  return () => wasWrapped || raw.writeHead !== writeHead
}

function after<Name extends string>(
  target: Record<Name, unknown>,
  name: Name,
  notice: () => unknown,
  prepare?: (values: unknown[]) => void,
): void {
  const method = target[name] as (...values: unknown[]) => unknown
  function watched(this: unknown, ...values: unknown[]): unknown {
    prepare?.(values)
    const result = method.apply(this, values)
    notice()
    return result
  }
  target[name] = watched
}
