import type { FastifyReply } from 'fastify'
import { afterMicrotasks } from '../base/after-microtasks'
import { real } from '../base/runtime'
import { hasFailed, statusIn } from './generation/failure'

/** For how many milliseconds a response may be awaited before the generator is taken to be stuck on it. */
const LONGEST_SEND = 100

interface Listener {
  /** A hook has failed on the old value that the request was answered with. Any error may then be sent. */
  hasAnswerFailed(): boolean
  /** What was sent can't be a deadline's answer. */
  onOwnAnswer(): void
  /** The generator may be waiting for its client, as the lock must not. */
  onStuck(): void
}

/**
 * Who sent a reply while the generator of `reply.cached` ran. An app's own deadline answers the request; the generator goes
 * on, and makes a value. Were that answer taken for the generator's, a value that outlasts the deadline would never be
 * stored. An async context would tell, but slows the whole app. So it goes by signs, and in doubt blames the generator.
 */
export class Sender {
  private readonly firstStatus: number
  /** `error`: an error handler has yet to send its page. */
  private sent: 'nothing' | 'error' | 'response' = 'nothing'
  private isGenerator = false
  private isAwaited = false
  /** The reply's status once the turn in which it was sent was over. */
  private sentWith: number | undefined
  private late: number | undefined

  constructor(
    private readonly reply: FastifyReply,
    private readonly listener: Listener,
  ) {
    this.firstStatus = reply.statusCode
    const { code, then } = reply
    const watchedCode = (status: number): FastifyReply => {
      this.noteCode(status)
      return code.call(reply, status)
    }
    const watchedThen: FastifyReply['then'] = (fulfilled, rejected) => {
      this.noteAwait(then)
      then.call(reply, fulfilled, rejected)
    }
    // biome-ignore lint/suspicious/noThenProperty: a reply has one
    Object.assign(reply, { code: watchedCode, status: watchedCode, then: watchedThen })
  }

  /** Ask as the generator ends: it ran on past the turn of the sending, and left the reply alone. */
  get wasAnother(): boolean {
    return !this.isGenerator && this.sentWith === this.reply.statusCode
  }

  /** A deadline has answered 503; the generator starts, and sets 503. The reply's status does not show that. */
  get lateStatus(): number | undefined {
    return this.late
  }

  noteFirstSend(payload: unknown): void {
    const { reply, listener } = this
    const isError = payload instanceof Error
    if (!this.fits(isError && reply.statusCode < 300 ? statusIn({ error: payload }) : reply.statusCode)) {
      listener.onOwnAnswer()
      return
    }
    if (isError && !listener.hasAnswerFailed()) this.sent = 'error'
    else this.noteResponse()
    this.limitTheWait()
  }

  /** Call at each `send`. A deadline has done with the reply in one turn, and so has its error handler. */
  noteUse(): void {
    this.isGenerator ||= this.sentWith !== undefined
    if (this.sent === 'error') this.noteResponse()
  }

  private noteResponse(): void {
    const { reply } = this
    this.sent = 'response'
    real.setImmediate(() => {
      // An error handler may have chosen another status.
      if (this.fits(reply.statusCode)) this.sentWith = reply.statusCode
    })
  }

  /** The generator sets 403, and a deadline 503 over it. Or both set 503. The reply's status shows neither. */
  private noteCode(status: number): void {
    const { reply } = this
    this.isGenerator ||= this.sentWith !== undefined
    if (reply.raw.writableEnded && status >= 300) this.late ??= status
    if (this.sent !== 'nothing' || this.listener.hasAnswerFailed()) return
    this.isGenerator ||= reply.statusCode !== this.firstStatus
    // A deadline may return or throw its answer, and Fastify then sends that.
    afterMicrotasks(() => {
      this.isGenerator ||= this.sent === 'nothing'
    })
  }

  private noteAwait(then: FastifyReply['then']): void {
    if (this.isAwaited) return
    this.isAwaited = true
    const ended = (): void => {
      this.isAwaited = false
    }
    then.call(this.reply, ended, ended)
    this.limitTheWait()
  }

  /** A generator that returns the reply waits as long as its client likes, and for ever if that has left. */
  private limitTheWait(): void {
    if (this.isAwaited && this.sent !== 'nothing')
      real.setTimeout(() => this.isAwaited && this.listener.onStuck(), LONGEST_SEND).unref()
  }

  /** A deadline sends a failure or a fallback, and no 404 or redirect. */
  private fits(status: number): boolean {
    return this.listener.hasAnswerFailed() || status < 300 || hasFailed(status, undefined)
  }
}
