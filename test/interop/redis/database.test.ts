import { randomUUID } from 'node:crypto'
import { afterAll, beforeAll, describe } from 'vitest'
import { startRedis } from '../../../scripts/redis/server.mjs'
import { invalidatesSuite } from '../../database/suites/invalidates'
import { longWaitSuite } from '../../database/suites/long-wait'
import { replicaLagSuite, sharedReplicaLagSuite } from '../../database/suites/replica-lag'
import { transactionSuite } from '../../database/suites/transaction'
import { startApp, startJob } from '../../support/stores'
import { redisFor } from './support/servers'

let server
beforeAll(async () => {
  server = await startRedis()
})
afterAll(() => server.remove())

const on = (open, client) => async (options) =>
  open({ redis: await redisFor({ client, port: server.port }), namespace: randomUUID(), ...options })
const start = on(startApp, 'ioredis')

describe('replicaLag', () => replicaLagSuite(start))
describe('replicaLag between processes', () => sharedReplicaLagSuite(start, on(startJob, 'node-redis')))
describe('transaction', () => transactionSuite(start))
describe('invalidates', () => invalidatesSuite(start))
longWaitSuite(start, true)
