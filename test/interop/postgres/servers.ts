import pg from 'pg'
import { afterAll, beforeAll, beforeEach } from 'vitest'
import { startPostgres } from '../../../scripts/postgres.mjs'
import { until } from '../../support/until'

export const DELAY = 500
export const IDS = Array.from({ length: 10 }, (_, index) => `${index}`)

/** A primary, and a streaming replica that is `DELAY` ms behind. Before each test, both have every price at 100. */
export function usePostgres() {
  const servers = []
  const db = {
    /** Resolves once the replica has all that is committed. */
    async caughtUp() {
      const [{ lsn }] = (await db.primary.query('select pg_current_wal_lsn() as lsn')).rows
      await until(async () => (await db.replica.query('select pg_last_wal_replay_lsn() >= $1 as is', [lsn])).rows[0].is)
    },
  }
  beforeAll(async () => {
    servers.push(await startPostgres())
    servers.push(await startPostgres({ primary: servers[0], settings: { recovery_min_apply_delay: `${DELAY}ms` } }))
    db.urls = servers.map(({ url }) => url)
    ;[db.primary, db.replica] = db.urls.map((connectionString) => new pg.Pool({ connectionString, max: 10 }))
    await db.primary.query('create table products (id text primary key, price int)')
    await db.primary.query('insert into products select unnest($1::text[]), 100', [IDS])
  })
  beforeEach(async () => {
    await db.primary.query('update products set price = 100 where price <> 100')
    await db.caughtUp()
  })
  afterAll(async () => {
    await Promise.all([db.primary?.end(), db.replica?.end()])
    for (const server of servers.reverse()) await server.remove()
  })
  return db
}
