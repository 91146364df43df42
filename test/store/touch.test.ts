import { expect, test } from 'vitest'
import { startApps } from '../fleet/support/apps'
import { ownMemcached } from '../memcached/support/clients'
import { rewriting } from '../memcached/support/network'
import { manualGenerator, stopClock, waiting } from '../support/stores'

test.each(['its ttl', 'a soft delete'])(
  'where touch changes the cas, a key that is stale by %s is still generated once, and stored',
  async (cause) => {
    let touches = 0
    const { address } = await rewriting(await ownMemcached(), (commands) =>
      commands.replace(
        /^touch (\S+) \d+\r\n/gm,
        (touch, key) => ++touches && `${touch}append ${key} 0 0 0 noreply\r\n\r\n`,
      ),
    )
    const [holder, waiter, late] = await startApps(3, { servers: address, client: { protocol: 'text' } })
    const policy = { ttl: '1h', staleTtl: 0 }
    const advance = stopClock()
    await holder.smartGet('key', policy, () => 'old')
    if (cause === 'its ttl') advance(3_600_001)
    else await holder.smartCache.delete('key', { soft: true })

    const generate = manualGenerator()
    const answers = [holder.smartGet('key', policy, generate)]
    const run = await generate.run(0)
    const before = touches
    answers.push(waiter.smartGet('key', policy, () => 'a second generation'))
    await waiting(waiter)
    expect(touches).toBeGreaterThan(before)
    run.open('new')

    expect(await Promise.all(answers)).toEqual(['new', 'new'])
    expect(await late.smartGet('key', policy, () => 'not stored')).toBe('new')
  },
)
