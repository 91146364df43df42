export { startMemcached } from '../../scripts/memcached.mjs'
export { accepts, freePort } from '../../scripts/ports.mjs'
