import { vi } from 'vitest'
import type { Scenario } from './world/scenario'
import { Wire } from './world/wire'
import { World } from './world/world'
import { headNameOf } from './world/write-log'

const CALM = {
  troubles: new Set(),
  features: new Set(),
  maxGenerations: undefined,
  nested: false,
  nodes: 2,
  shards: 1,
  proxied: false,
  latency: 0.2,
  local: { ttl: 0, maxBytes: 0 },
  policyTags: [],
  times: {},
  options: {},
}

/** A world with no trouble of its own, to script one race in. All times are virtual milliseconds. */
export function stage(given: Partial<Scenario> = {}) {
  const world = new World(1, { ...CALM, ...given } as Scenario)
  const { clock, nodes, servers } = world
  const sleep = (milliseconds) => new Promise<void>((resolve) => clock.after(milliseconds, resolve))
  return {
    clock,
    nodes,
    server: servers[0],
    sleep,
    /** A key whose head is on the server with this index. */
    keyOn: (index) => [...'abcdefghijklmnopqrstuvwxyz'].find((key) => world.placeOf(headNameOf(key)) === index),

    /** Asks for the one key at time `at`. The record is filled in as the clock runs. */
    call(at, node, generate, policy = {}) {
      const record: { value?: unknown; error?: unknown; end?: number } = {}
      clock.after(at, async () => {
        const result = await nodes[node].values.get('key', policy, generate).then(
          (value) => ({ value }),
          (error) => ({ error }),
        )
        Object.assign(record, result, { end: clock.now })
      })
      return record
    },

    /** Routes each of the `verbs` through `detour`, which is given a way to send it, its key, its value and its server. */
    intercept(verbs, detour) {
      const { carry } = Wire.prototype
      vi.spyOn(Wire.prototype, 'carry').mockImplementation(function (packet) {
        const send = () => carry.call(this, packet)
        return [verbs].flat().includes(packet[0].verb)
          ? detour(send, packet[0].key, packet[0].value, this.name)
          : send()
      })
    },
  }
}
