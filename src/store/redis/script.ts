import { createHash } from 'node:crypto'
import { KEYS_PER_MGET, MOST_BYTES } from './batch'
import type { Driver } from './client'
import { NO_RUN } from './item'

/*
 * Applies a batch to the items that `item.ts` describes. KEYS are the shard's routing key, a key for each operation,
 * and the receipt if there is one. ARGV are a letter for each operation, and the payload that `batch.ts` packs.
 */
const SCRIPT = `
local call, sub = redis.call, string.sub
local verbs, payload = ARGV[1], ARGV[2]
local isWanted, number, at = struct.unpack('>Bd', payload)
if isWanted == 0 then return 0 end

-- Apply a call only once. A client repeats one whose reply was lost, which could undo an invalidation in between.
local isFull = false
if number > 0 then
  local receipt = KEYS[#KEYS]
  if (tonumber(call('GET', receipt)) or 0) >= number then
    return redis.error_reply('ERR The connection was lost after Redis had run the command')
  end
  -- Redis tests only a script's first write against maxmemory, so this one speaks for the rest.
  local failure = redis.pcall('SET', receipt, string.format('%d', number), 'EX', '600').err
  isFull = failure and (string.find(failure, 'OOM', 1, true) or string.find(failure, 'Out of memory', 1, true))
  if failure and not isFull then return redis.error_reply(failure) end
end
-- Always write, so that a replica fails. A full server passes this, and then lets counters be raised.
if number == 0 or isFull then call('DEL', KEYS[1]) end

local function info(section)
  local text = redis.pcall('INFO', section)
  return type(text) == 'string' and text or ''
end

local server = info('server')
local runAt = string.find(server, 'run_id:', 1, true)
local run = runAt and sub(server, runAt + 7, runAt + 14) or '${NO_RUN}'

local function isItem(bytes)
  return type(bytes) == 'string' and #bytes >= 20 and sub(bytes, 1, 8) == run
end

local function tokenAt(key)
  local header = redis.pcall('GETRANGE', key, '0', '19')
  return isItem(header) and sub(header, 9, 16)
end

-- On the digits, since Lua's numbers end at 2^53.
local function plusOne(digits)
  local front, digit, nines = string.match('0' .. digits, '^(%d-)([0-8])(9*)$')
  return string.match(front .. (digit + 1) .. string.rep('0', #nines), '^0*(%d+)$')
end

local function increment(key, item)
  local old = call('MGET', key)[1]
  local digits = isItem(old) and string.match(old, '^%d+$', 21)
  if digits then
    digits = plusOne(digits)
    call('SET', key, run .. sub(item, 1, 8) .. sub(old, 17, 20) .. digits, 'KEEPTTL')
    return digits
  end
  if #item == 12 then
    call('DEL', key)
    return 0
  end
  call('SET', key, run .. item)
  return sub(item, 13)
end

-- A full server still takes appends, and the writes that cut them back. They are a few bytes in items of bounded size,
-- and without them each invalidation would have to be announced as a change of everything.
local function needsNoRoom(verb, key, item)
  return verb == 'p' or verb == 'c' and call('GETRANGE', key, #item + 8, #item + 8) ~= ''
end

local function change(verb, key, seconds, expected, item)
  if verb == 'i' then return increment(key, item) end
  -- Most adds find nothing there, and need no look. One that finds something goes on, as that may be no item.
  if verb == 'a' and seconds > 0 and not isFull and call('SET', key, run .. item, 'NX', 'EX', seconds) then return 1 end
  local token = verb ~= 's' and tokenAt(key)
  if verb == 'a' and token or verb == 'c' and token ~= expected then return 0 end
  if (verb == 't' or verb == 'p') and not token then return 0 end
  if verb == 't' then
    if seconds == 0 then call('PERSIST', key) else call('EXPIRE', key, seconds) end
  elseif isFull and not needsNoRoom(verb, key, item) then return -1
  elseif verb == 'p' then
    call('SETRANGE', key, '8', sub(item, 1, 8))
    call('APPEND', key, sub(item, 13))
  elseif seconds == 0 then call('SET', key, run .. item)
  else call('SET', key, run .. item, 'EX', seconds) end
  return 1
end

-- A call costs Lua more than it costs Redis, so neighbouring reads go in one, and so do neighbouring deletes.
local results, index, bytes = {}, 1, 0
while index <= #verbs and bytes < ${MOST_BYTES} do
  local verb, key = sub(verbs, index, index), KEYS[index + 1]
  if verb == 'g' then
    local _, last = string.find(verbs, '^g${'g?'.repeat(KEYS_PER_MGET - 1)}', index)
    local values = call('MGET', unpack(KEYS, index + 1, last + 1))
    for each = 1, #values do
      local value = values[each]
      results[index], index, bytes = value, index + 1, bytes + (value and #value or 0)
    end
  elseif verb == 'd' then
    local _, last = string.find(verbs, '^d+', index)
    call('DEL', unpack(KEYS, index + 1, last + 1))
    for each = index, last do results[each] = 1 end
    index = last + 1
  else
    local seconds, expected, item
    seconds, expected, item, at = struct.unpack('>I4c8I4c0', payload, at)
    results[index], index = change(verb, key, seconds, expected, item), index + 1
  end
end
return { results, run, call('TIME'), runAt and #verbs == 0 and info('replication') or '' }
`

const SCRIPT_HASH = createHash('sha1').update(SCRIPT).digest('hex')

export interface ScriptReply {
  /** One for each operation that was applied. The script stops early once they are large. */
  readonly results: unknown[]
  readonly run: string
  /** The reply to `TIME`. */
  readonly time: unknown
  /** For an empty batch, the reply to `INFO replication`. */
  readonly replication: unknown
}

/** Sends the script's source only if the server lacks it. */
export async function runScript(driver: Driver, keys: string[], verbs: string, payload: Buffer): Promise<ScriptReply> {
  const reply = await driver.evalSha(SCRIPT_HASH, keys, [verbs, payload]).catch((error: Error) => {
    if (!error.message.startsWith('NOSCRIPT')) throw error
    return driver.eval(SCRIPT, keys, [verbs, payload])
  })
  if (!Array.isArray(reply) || !Array.isArray(reply[0])) throw new Error('The reply makes no sense')
  return { results: reply[0], run: String(reply[1]), time: reply[2], replication: reply[3] }
}
