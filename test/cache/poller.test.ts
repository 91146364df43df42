import { expect, test, vi } from 'vitest'
import { Poller } from '../../src/cache/protocol/poller'

test.each([
  ['first', [0, 1]],
  ['last', [1, 0]],
])('the timer that polls share ends with the last watch, when the one that started it leaves %s', (_, order) => {
  const cancel = vi.fn()
  const poller = new Poller({}, { runtime: { after: () => cancel } }, {})
  const leave = ['a', 'b'].map((owner) => poller.watch({ owner, until: 'released' }))
  leave[order[0]]()
  expect(cancel).not.toHaveBeenCalled()
  leave[order[1]]()
  expect(cancel).toHaveBeenCalledOnce()
})
