import type { FastifyInstance } from 'fastify'
import { DeadEnd } from '../background/dead-end'
import { twinOf } from '../background/twin-reply'
import { Disguise } from '../generation/disguise'
import { HeldReply } from '../generation/held-reply'
import { getRouteOf } from './automatic-head'
import {
  afterOnRoute,
  contextOf,
  dropHeader,
  forgetError,
  forgetStatus,
  onSendCount,
  sendThrown,
  tapResponse,
} from './internals'
import { setClientApart } from './lend-request'

/** Each thing that the plugin needs of Fastify beyond its documented interface, and how to see it on an empty app. */
export const PROBES: Record<string, (app: FastifyInstance) => Promise<boolean>> = {
  async 'to see a response before and after its onSend hooks, and an error before its onError hooks'(app) {
    const seen: unknown[] = []
    app.addHook('onSend', async () => 'changed')
    app.addHook('onError', async () => void seen.push('hook'))
    app.setErrorHandler((_error, _request, reply) => reply.send('page'))
    app.get('/', (request) => {
      seen.push(onSendCount(request))
      tapResponse(request, {
        onError: (error) => seen.push((error as Error).message),
        beforeOnSend: (payload, done) => done(void seen.push(payload)),
        afterOnSend: (payload, done) => done(null, `${payload} again`),
      })
      throw new Error('failed')
    })
    // The second request shows whether the first one's hooks have stuck to the route.
    for (const method of ['GET', 'GET'] as const) seen.push((await app.inject({ method, url: '/' })).body)
    return seen.join(' ') === '1 failed hook page changed again 1 failed hook page changed again'
  },

  async 'to hold a response between two hooks'(app) {
    const seen: unknown[] = []
    app.get('/', (request, reply) => {
      const held = new HeldReply(reply)
      tapResponse(request, {
        // Nothing is let go but the first response, as a second would throw where nobody can catch it.
        afterOnSend: (payload, done) => seen.push(payload) === 1 && held.hold(async () => payload, done),
      })
      reply.send('first').send('second')
    })
    return (await app.inject('/')).body === 'first' && seen.length === 1
  },

  async 'to tell the HEAD route that Fastify adds from one with its own handler'(app) {
    const seen: string[] = []
    app.addHook('onRoute', (route) => void seen.push(`${route.method} ${getRouteOf(app, route)?.method}`))
    app.get('/', () => '').head('/own', () => '')
    await app.ready()
    return seen.join() === 'GET undefined,HEAD GET,HEAD undefined'
  },

  async "to add a hook to a route after the route's onRoute hooks"(app) {
    app.addHook('onRoute', (route) => afterOnRoute(app, () => Object.assign(route, { onSend: async () => 'last' })))
    app.addHook('onRoute', (route) => void Object.assign(route, { onSend: async () => 'first' }))
    app.get('/', { exposeHeadRoute: false }, () => '')
    return (await app.inject('/')).body === 'last'
  },

  async 'to show a conditional HEAD to its handler as a plain GET, and to get the body'(app) {
    let seen: unknown
    app.get('/', (request, reply) => {
      request.headers = { 'if-modified-since': 'then' }
      const disguise = new Disguise(request, 'GET')
      const beforeOnSend = (payload: unknown): void => {
        seen = payload
        disguise.takeOff()
      }
      tapResponse(request, {
        beforeOnSend: (payload, done) => done(beforeOnSend(payload)),
        afterOnSend: (_payload, done) => done(),
      })
      disguise.wear()
      reply.send(`${request.method} ${Object.keys(request.headers).filter((name) => name.startsWith('if-'))}`)
    })
    await app.inject({ method: 'HEAD', url: '/', headers: { 'if-none-match': '*' } })
    return seen === 'GET '
  },

  async "to undo a reply's headers, and to read its route's time limit"(app) {
    app.get('/', { handlerTimeout: 60_000 }, (request, reply) => {
      const isReadable = contextOf(request).handlerTimeout === request.routeOptions.handlerTimeout
      reply.header('x-set', '1').raw.setHeader('x-raw', '1')
      for (const name of ['x-set', 'x-raw']) dropHeader(reply, name)
      reply.type('text/plain').send(`${isReadable}`)
    })
    const { body, headers } = await app.inject('/')
    return body === 'true' && !('x-set' in headers) && !('x-raw' in headers)
  },

  async "to undo a reply's status, and to send any value to the error handler"(app) {
    app.setErrorHandler((error, _request, reply) => reply.redirect(`/${error}`))
    app.get('/', (_request, reply) => {
      forgetStatus(reply.code(304))
      sendThrown(reply, 'thrown')
    })
    const { statusCode, headers } = await app.inject('/')
    return statusCode === 302 && headers.location === '/thrown'
  },

  async 'to have a second error handled as the first was'(app) {
    app.setErrorHandler((error, _request, reply) => reply.send(`handled ${(error as Error).message}`))
    app.addHook('onSend', async (_request, reply, payload) => {
      if (payload !== 'handled first') return payload
      forgetError(reply)
      throw new Error('second')
    })
    app.get('/', () => Promise.reject(new Error('first')))
    return (await app.inject('/')).body === 'handled second'
  },

  async 'to give a request a second reply, which shares nothing with the first'(app) {
    const seen: unknown[] = []
    let asked: unknown
    let sendTwin = (): unknown => undefined
    app.addHook('onSend', (request, reply, payload, done) => {
      seen.push(request === asked, request.method, reply.statusCode, reply.getHeader('x-own'), payload)
      done()
    })
    app.get('/', { handlerTimeout: 60_000 }, (request, reply) => {
      asked = request
      const deadEnd = new DeadEnd(request.raw, reply.raw)
      const twin = twinOf(reply, deadEnd.response)
      const lend = setClientApart(reply)
      lend(Object.assign(deadEnd.request, { method: 'PUT' }), new AbortController().signal)
      twin.code(201).header('x-own', 'twin')
      sendTwin = () => twin.send('second')
      reply.send('first')
    })
    const { body } = await app.inject('/')
    sendTwin()
    return body === 'first' && seen.join() === 'true,GET,200,,first,true,PUT,201,twin,second'
  },
}
