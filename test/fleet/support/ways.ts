const POLICY = { ttl: '1h', tags: ['prices'] }

const readValue = (app, source) => app.smartGet('price', POLICY, source.load)

/** The tag is known only once the data has been read. */
const readAndTag = (app, source) =>
  app.smartGet('price', POLICY.ttl, ({ addTags }) => source.load().finally(() => addTags(...POLICY.tags)))

export const routesFor = (source) => (app) => app.get('/price', { config: { cache: POLICY } }, source.load)

/** Each way to invalidate, with a way to read what it concerns. */
export const WAYS = [
  { name: 'delete', read: readValue, invalidate: (cache) => cache.delete('price') },
  { name: 'a tag', read: readValue, invalidate: (cache) => cache.invalidateTags('prices') },
  { name: 'addTags', read: readAndTag, invalidate: (cache) => cache.invalidateTags('prices') },
  {
    name: 'purge',
    read: async (app) => (await app.inject('/price?currency=EUR')).body,
    invalidate: (cache) => cache.purge('/price'),
  },
  { name: 'clear', read: readValue, invalidate: (cache) => cache.clear() },
]
