import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { contextOf, dropHeader, forgetError, forgetStatus, showRequestAs } from './internals'
import { afterOnRoute, getRouteOf } from './routes'
import { tapOf } from './tap'

/** Declares `/`, which answers from a hook. Fastify tells tracing tools of every handler that it calls. */
function answer(app: FastifyInstance, act: (request: FastifyRequest, reply: FastifyReply) => void, more = {}): void {
  app.get('/', { ...more, preHandler: (request, reply) => void act(request, reply) }, () => '')
}

/** Each thing that the plugin needs of Fastify beyond its documented interface, and how to see it on an empty app. */
export const PROBES: Record<string, (app: FastifyInstance) => Promise<boolean>> = {
  async 'to see a response before and after its onSend hooks, and an error before its onError hooks'(app) {
    const seen: unknown[] = []
    app.addHook('onSend', async () => 'changed')
    app.addHook('onError', async () => void seen.push('hook'))
    app.setErrorHandler((_error, _request, reply) => reply.send('page'))
    answer(app, (request, reply) => {
      seen.push(contextOf(request).onSend?.length)
      tapOf(reply).observer = {
        onError: (error) => seen.push((error as Error).message),
        beforeHooks: (payload) => void seen.push(payload),
        afterHooks: (payload) => `${payload} again`,
      }
      reply.send(new Error('failed'))
    })
    // The second request shows whether the first one's hooks have stuck to the route.
    for (const method of ['GET', 'GET'] as const) seen.push((await app.inject({ method, url: '/' })).body)
    return seen.join(' ') === '1 failed hook page changed again 1 failed hook page changed again'
  },

  async 'to hold a response between two hooks'(app) {
    const seen: unknown[] = []
    answer(app, (_request, reply) => {
      const tap = tapOf(reply)
      // Only the first response is let go, since a second would throw where nobody can catch it.
      tap.observer = { afterHooks: (payload) => new Promise((resolve) => seen.push(payload) === 1 && resolve(payload)) }
      void tap.run(() => reply.send('first').send('second'))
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
    answer(app, (_request, reply) => reply.send(), { exposeHeadRoute: false })
    return (await app.inject('/')).body === 'last'
  },

  async 'to show a conditional HEAD to its handler as a plain GET, and to get the body'(app) {
    let seen: unknown
    answer(app, (request, reply) => {
      request.headers = { 'if-modified-since': 'then' }
      tapOf(reply).observer = {
        beforeHooks(payload): void {
          seen = payload
          showRequestAs(request, 'HEAD', {})
        },
      }
      showRequestAs(request, 'GET', {})
      reply.send(`${request.method} ${Object.keys(request.headers).filter((name) => name.startsWith('if-'))}`)
    })
    await app.inject({ method: 'HEAD', url: '/', headers: { 'if-none-match': '*' } })
    return seen === 'GET '
  },

  async "to undo a reply's status and headers, and to read its route's time limit"(app) {
    const undo = (request: FastifyRequest, reply: FastifyReply): void => {
      reply.code(304).header('x-set', '1').raw.setHeader('x-raw', '1')
      for (const name of ['x-set', 'x-raw']) dropHeader(reply, name)
      forgetStatus(reply)
      reply.redirect(`/${contextOf(request).handlerTimeout === request.routeOptions.handlerTimeout}`)
    }
    answer(app, undo, { handlerTimeout: 60_000 })
    const { statusCode, headers } = await app.inject('/')
    return statusCode === 302 && headers.location === '/true' && !('x-set' in headers) && !('x-raw' in headers)
  },

  async 'to have a second error handled as the first was'(app) {
    app.setErrorHandler((error, _request, reply) => reply.send(`handled ${(error as Error).message}`))
    app.addHook('onSend', async (_request, reply, payload) => {
      if (payload !== 'handled first') return payload
      forgetError(reply)
      throw new Error('second')
    })
    answer(app, (_request, reply) => reply.send(new Error('first')))
    return (await app.inject('/')).body === 'handled second'
  },
}
