import { expect, test } from 'vitest'
import { fail, unreachable } from '../../support/stores'
import { isRecent, LAGGING } from './replica-lag'

export const ALL = { keys: [['product', 7]], tags: ['catalog'], paths: ['/products/7'] }

/** A value, a tagged value and a page. `read()` gives what each shows, and `write()` sends to `handler`. */
export function shopOn(app, invalidates, handler = async () => 'saved', options = {}) {
  const shop = { price: 'old' }
  const load = async () => shop.price
  app.get('/products/:id', { config: { cache: { ttl: '1h' } } }, load)
  const method = ['POST', 'PUT', 'PATCH', 'DELETE']
  app.route({ method, url: '/products/:id', config: { cache: { invalidates } }, handler, ...options })
  return Object.assign(shop, {
    read: async () => [
      await app.smartGet(['product', '7'], { version: 2 }, load),
      await app.smartGet('list', { tags: ['catalog'] }, load),
      (await app.inject('/products/7?full')).body,
    ],
    write: (method = 'PUT') => app.inject({ method, url: '/products/7' }),
  })
}

export const all = (value) => Array(3).fill(value)

export function invalidatesSuite(start) {
  const ofRequest = async ({ params, url }) => ({ ...ALL, keys: [['product', params.id]], paths: [url] })

  test.each([
    ['an object', ALL],
    ['a function', ofRequest],
  ])('%s applies before the client has its response, for each method', async (_, invalidates) => {
    const shop = shopOn(await start(), invalidates)
    await shop.read()
    for (const method of ['POST', 'PUT', 'PATCH', 'DELETE']) {
      shop.price = method
      expect([(await shop.write(method)).body, await shop.read()]).toEqual(['saved', all(method)])
    }
  })

  test.each([
    ['a redirect', 'new', (_, reply) => reply.redirect('/done', 303)],
    ['a 5xx', 'new', fail],
    ['a 4xx', 'old', (_, reply) => reply.code(409).send()],
    ['a thrown 4xx', 'old', () => Promise.reject(Object.assign(new Error('No'), { statusCode: 422 }))],
    ['a web Response with a 4xx', 'old', async () => new Response('No', { status: 403 })],
    ['a hook that fails before the handler', 'old', unreachable, { preHandler: async () => fail() }],
  ])('after %s, readers get the %s data', async (_, expected, handler, options) => {
    const shop = shopOn(await start(), ALL, handler, options)
    await shop.read()
    shop.price = 'new'
    await shop.write()
    expect(await shop.read()).toEqual(all(expected))
  })

  test('it comes after the last onSend hook, which may commit', async () => {
    const app = await start()
    const shop = shopOn(app, ALL)
    app.addHook('onSend', async ({ method }) => {
      if (method !== 'PUT') return
      await shop.read()
      shop.price = 'new'
    })
    await shop.write()
    expect(await shop.read()).toEqual(all('new'))
  })

  test('soft leaves old values', async () => {
    const app = await start()
    const shop = shopOn(app, { ...ALL, soft: true })
    await shop.read()
    await shop.write()
    expect(await app.smartCache.peek(['product', 7], { version: 2 })).toMatchObject({ value: 'old', fresh: false })
    expect(await app.smartCache.peek('list')).toMatchObject({ value: 'old', fresh: false })
    shop.price = 'new'
    expect(await shop.read()).toEqual(all('new'))
  })

  test('with nested it reaches outer entries, and it opens the window of replicaLag', async () => {
    const app = await start({ ...LAGGING, nested: true })
    const shop = shopOn(app, { keys: ['price'] })
    const page = () => app.smartGet('page', () => app.smartGet('price', isRecent))
    expect(await page()).toBe(false)
    await shop.write()
    expect(await page()).toBe(true)
  })

  test('one write invalidates 1,000 keys and 1,000 tags', async () => {
    const app = await start()
    const ids = Array.from({ length: 2001 }, (_, id) => id)
    const shop = shopOn(app, () => ({ keys: ids.slice(0, 1000), tags: ids.slice(1000, 2000).map(String) }))
    const load =
      (value) =>
      (missing, { contextOf }) =>
        new Map(missing.map((id) => [id, contextOf(id).addTags(`${id}`) ?? value]))
    await app.smartGetMany(ids, load('old'))
    await shop.write()
    expect(await app.smartGetMany(ids, load('new'))).toEqual([...Array(2000).fill('new'), 'old'])
  })
}
