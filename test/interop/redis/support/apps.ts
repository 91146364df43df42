import { CLIENTS } from '../../../support/redis-clients.mjs'
import { startApp } from '../../../support/stores'
import { redisFor } from './servers'

export const appFor = async (description, options) => startApp({ redis: await redisFor(description), ...options })

/** An app for each client. */
export const appsFor = (description, options) =>
  Promise.all(CLIENTS.map((client) => appFor({ client, ...description }, options)))
