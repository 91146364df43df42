import { build } from '../../scripts/build.mjs'
import { findMemcached } from '../../scripts/memcached/find.mjs'

export default async function setup() {
  // Child processes import the package by its name, so they need `dist/`.
  build()
  // Any download happens here, outside the tests' time limits, and a missing memcached is reported once.
  await findMemcached()
}
