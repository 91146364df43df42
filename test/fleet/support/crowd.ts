import { keysUpTo } from '../../memcached/support/clients'

/** Keys whose values name them. `generated` lists the key of every generation that `ask` has led to. */
export function crowdOf(count, policy, valueFor = (key) => `value of ${key}`) {
  const keys = keysUpTo(count)
  const generated = []
  const get = (app, key) => app.smartGet(key, policy, () => generated.push(key) && valueFor(key))
  return { keys, generated, values: keys.map(valueFor), ask: (app) => Promise.all(keys.map((key) => get(app, key))) }
}
