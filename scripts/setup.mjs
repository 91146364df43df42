// What every command does first, so that each works alone in a fresh clone.
import { build } from './build.mjs'
import { install } from './install.mjs'

install()
build()
