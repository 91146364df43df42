import type { FastifyReply } from 'fastify'
import { real } from '../base/runtime'
import { hasFailed, statusIn } from './generation/failure'
import { clientLeft } from './generation/held-reply'

/** A response that takes longer to send, in milliseconds, is taken for one that the generator is waiting for. */
const LONGEST_SEND = 100

/**
 * Who sent a reply while the generator of `reply.cached` ran. An app's own deadline answers the request; the generator goes
 * on, and makes a value. Were that answer taken for the generator's, a value that outlasts the deadline would never be
 * stored. An async context would tell, but slows the whole app. So it goes by signs, and in doubt blames the generator.
 */
export class Sender {
  private readonly firstStatus: number
  private hasSent = false
  private isGenerator = false
  /** The reply's status once the turn in which it was sent was over. */
  private sentWith: number | undefined

  constructor(
    private readonly reply: FastifyReply,
    /** A hook has failed on the old value that the request was answered with. Any error may then be sent. */
    private readonly hasAnswerFailed: () => boolean,
    /** Told if the generator may be waiting for its client, as the lock must not. */
    private readonly onGenerator: () => void,
  ) {
    this.firstStatus = reply.statusCode
    const { code } = reply
    const watchedCode = (status: number): FastifyReply => {
      this.noteCode()
      return code.call(reply, status)
    }
    Object.assign(reply, { code: watchedCode, status: watchedCode })
  }

  /** Ask as the generator ends: it ran on past the turn of the sending, and left the reply alone. */
  get wasAnother(): boolean {
    return !this.isGenerator && this.sentWith === this.reply.statusCode
  }

  noteFirstSend(payload: unknown): void {
    const { reply } = this
    const fits = (status: number): boolean => this.hasAnswerFailed() || suitsDeadline(status)
    const status = payload instanceof Error && reply.statusCode < 300 ? statusIn({ error: payload }) : reply.statusCode
    this.hasSent = true
    // Over HTTP/2, a generator that awaits the reply of a client who has left would never end.
    if (!fits(status) || clientLeft(reply)) {
      this.onGenerator()
      return
    }
    real.setImmediate(() => {
      // An error handler may have chosen another status.
      if (fits(reply.statusCode)) this.sentWith = reply.statusCode
    })
    real.setTimeout(() => reply.raw.writableFinished || this.onGenerator(), LONGEST_SEND).unref()
  }

  /** A deadline has done with the reply in one turn. */
  noteUse(): void {
    this.isGenerator ||= this.sentWith !== undefined
  }

  /** The generator sets 403, and a deadline 503 over it. Or both set 503. The reply's status shows neither. */
  private noteCode(): void {
    this.noteUse()
    if (this.hasSent || this.hasAnswerFailed()) return
    this.isGenerator ||= this.reply.statusCode !== this.firstStatus
    queueMicrotask(() => {
      this.isGenerator ||= !this.hasSent
    })
  }
}

/** A deadline sends a failure or a fallback, and no 404 or redirect. */
function suitsDeadline(status: number): boolean {
  return status < 300 || hasFailed(status, undefined)
}
