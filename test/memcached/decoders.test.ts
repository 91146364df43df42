import { isDeepStrictEqual } from 'node:util'
import fc from 'fast-check'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { PROTOCOLS } from './support/clients'
import { decode, exchanges, hit, hits, quietHits, quietMiss, repliesOf } from './support/replies'

const seed = 11211
const lists = fc.array(exchanges, { minLength: 1, maxLength: 5 })
const outcomesOf = (list) => list.map(({ outcome }) => outcome)
const cutAt = (bytes, at) => [bytes.subarray(0, at), bytes.subarray(at)].filter(({ length }) => length > 0)

/**
 * Where a hit's reply says what it is, whom it is for and where it ends. The rest is the item's own data, in which
 * neither protocol could notice damage.
 */
const FRAMING = {
  binary: () => [0, 1, 2, 3, 4, 5, 12, 13, 14, 15],
  text: (reply) => [...Array('VALUE key '.length).keys(), ...[7, 6, 5, 4, 3, 2, 1].map((back) => reply.length - back)],
}

afterEach(() => vi.restoreAllMocks())

describe.each(PROTOCOLS)('the %s decoder', (protocol) => {
  test('gives the right values however the replies are cut', () => {
    const property = fc.property(lists, (list) => {
      const bytes = Buffer.concat(repliesOf(protocol, list))
      const right = { outcomes: outcomesOf(list) }
      expect(
        decode(
          protocol,
          list,
          Array.from(bytes, (byte) => Buffer.of(byte)),
        ),
      ).toEqual(right)
      for (let at = 0; at < bytes.length; at++) {
        const result = decode(protocol, list, cutAt(bytes, at))
        if (!isDeepStrictEqual(result, right)) expect(result, `cut at ${at}`).toEqual(right)
      }
    })
    fc.assert(property, { seed, numRuns: 150 })
  })

  test('hands over nothing of a reply whose framing is damaged', () => {
    const property = fc.property(
      lists,
      hits,
      fc.nat(),
      fc.integer({ min: 1, max: 255 }),
      fc.nat(),
      (before, victim, place, flip, cut) => {
        const list = [...before, victim]
        const replies = repliesOf(protocol, list)
        const framing = FRAMING[protocol](replies.at(-1))
        replies.at(-1)[framing[place % framing.length]] ^= flip
        const bytes = Buffer.concat(replies)
        const { outcomes, broken } = decode(protocol, list, cutAt(bytes, cut % bytes.length))
        expect(broken).toBe('PROTOCOL')
        expect(outcomes).toEqual(outcomesOf(before).slice(0, outcomes.length))
      },
    )
    fc.assert(property, { seed, numRuns: 2000 })
  })

  test('meets any damage with right values before it, no error but its own, and no large allocation', () => {
    const allocate = vi.spyOn(Buffer, 'allocUnsafe')
    const damage = fc.record({ place: fc.nat(), dropped: fc.nat(3), added: fc.uint8Array({ maxLength: 4 }) })
    const property = fc.property(lists, damage, (list, { place, dropped, added }) => {
      const replies = repliesOf(protocol, list)
      const bytes = Buffer.concat(replies)
      const at = place % bytes.length
      const intact = replies.filter((_, index) => Buffer.concat(replies.slice(0, index + 1)).length <= at).length
      const damaged = Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + dropped), Buffer.of(0)])
      allocate.mockClear()
      const { outcomes } = decode(protocol, list, cutAt(damaged, at))
      expect(outcomes.slice(0, intact)).toEqual(outcomesOf(list).slice(0, intact))
      expect(Math.max(0, ...allocate.mock.calls.map(([size]) => size))).toBeLessThanOrEqual(2 ** 20)
    })
    fc.assert(property, { seed, numRuns: 3000 })
  })

  test.each([
    [2 ** 30, undefined],
    [2 ** 30 + 1, 'PROTOCOL'],
  ])('does not allocate the %i bytes that a reply announces', (length, broken) => {
    const list = [hit({ value: Buffer.from('abc'), flags: 0, cas: 1n })]
    const [reply] = repliesOf(protocol, list)
    if (protocol === 'binary') reply.writeUInt32BE(length + 4, 8)
    const lying = protocol === 'binary' ? reply : Buffer.from(reply.toString().replace(' 3 ', ` ${length} `))
    const allocate = vi.spyOn(Buffer, 'allocUnsafe')
    expect(decode(protocol, list, [lying])).toEqual({ outcomes: [], broken })
    expect(allocate.mock.calls.filter(([size]) => size > 2 ** 20)).toEqual([])
  })

  test('refuses a value that is longer than announced, an unasked reply, and an endless line', () => {
    const list = [hit({ value: Buffer.from('abc'), flags: 0, cas: 1n })]
    const [reply] = repliesOf(protocol, list)
    const longer = Buffer.from(reply.toString('latin1').replace('abc', 'abcd'), 'latin1')
    const refused = { outcomes: [], broken: 'PROTOCOL' }
    expect(decode(protocol, list, [longer])).toEqual(refused)
    expect(decode(protocol, [], [reply])).toEqual(refused)
    expect(decode(protocol, list, Array(10).fill(Buffer.alloc(1000, 'V')))).toEqual(refused)
  })

  test('allocates nothing for a value that has a target', () => {
    const value = Buffer.alloc(100_000, 'v')
    const list = [hit({ value, flags: 0, cas: 1n })]
    const chunks = cutAt(repliesOf(protocol, list)[0], 50_000)
    const target = Buffer.alloc(value.length)
    const allocate = vi.spyOn(Buffer, 'allocUnsafe')
    const result = decode(protocol, list, chunks, target)
    expect(allocate).not.toHaveBeenCalled()
    expect(result).toEqual({ outcomes: [value.length] })
    expect(target.equals(value)).toBe(true)
  })
})

describe('the binary decoder, with quiet gets', () => {
  const mixed = fc.array(fc.oneof(exchanges, quietHits, fc.constant(quietMiss)), { maxLength: 8 })

  test('takes a later reply for the miss of those before it, however the replies are cut', () => {
    const property = fc.property(mixed, exchanges, fc.nat(), (before, last, cut) => {
      const list = [...before, last]
      const bytes = Buffer.concat(repliesOf('binary', list))
      expect(decode('binary', list, cutAt(bytes, cut % bytes.length))).toEqual({ outcomes: outcomesOf(list) })
    })
    fc.assert(property, { seed, numRuns: 1000 })
  })

  test('takes no other command for a miss if its reply is left out', () => {
    const property = fc.property(mixed, exchanges, exchanges, (before, unanswered, last) => {
      const list = [...before, unanswered, quietMiss, last]
      const replies = repliesOf('binary', list).toSpliced(before.length, 1)
      const { outcomes, broken } = decode('binary', list, [Buffer.concat(replies)])
      expect(broken).toBe('PROTOCOL')
      expect(outcomes).toEqual(outcomesOf(before).slice(0, outcomes.length))
    })
    fc.assert(property, { seed, numRuns: 1000 })
  })

  test('refuses a reply to a command that was never sent', () => {
    const reply = hit({ value: Buffer.from('abc'), flags: 0, cas: 1n }).binary(2)
    expect(decode('binary', [quietMiss, quietMiss], [reply])).toEqual({ outcomes: [], broken: 'PROTOCOL' })
  })
})
