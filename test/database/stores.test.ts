import { describe } from 'vitest'
import { onEachStore, startApp, startJob, useMemcached } from '../support/stores'
import { invalidatesSuite } from './suites/invalidates'
import { longWaitSuite } from './suites/long-wait'
import { replicaLagSuite, sharedReplicaLagSuite } from './suites/replica-lag'
import { transactionSuite } from './suites/transaction'

onEachStore('replicaLag', replicaLagSuite)
onEachStore('transaction', transactionSuite)
onEachStore('invalidates', invalidatesSuite)

describe('in process', () => longWaitSuite((options) => startApp({ servers: 'memory', ...options }), false))

describe.each([
  ['binary', {}],
  ['text', { local: false }],
])('between processes on memcached, %s protocol, with %o', (protocol, base) => {
  const memcached = useMemcached(protocol)
  const start = (options) => startApp(memcached.options({ ...base, ...options }))
  sharedReplicaLagSuite(start, (options) => startJob(memcached.options({ ...base, ...options })))
  longWaitSuite(start, true)
})
