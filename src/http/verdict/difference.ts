import { firstDifference } from '../../base/difference'
import { fieldText } from '../protocol/fields'
import type { Replayable } from '../replay/stored-response'

/**
 * For `verify`: where a handler's response first differs from the stored one. There is only a `status` of one that may not
 * be stored. Other headers than `Location` don't count, since many tell of their own request.
 */
export function differenceBetween(
  stored: Replayable,
  status: number,
  made: Replayable | undefined,
  ignored: readonly string[],
): string | undefined {
  if (status !== stored.head.status) return '(status)'
  if (!made) return undefined
  if (fieldText(made.headers.location) !== fieldText(stored.headers.location)) return '(location)'
  if (made.body.bytes.equals(stored.body.bytes)) return undefined
  if (!/json/i.test(fieldText(stored.headers['content-type']))) return '(body)'
  try {
    return firstDifference(JSON.parse(`${stored.body.bytes}`), JSON.parse(`${made.body.bytes}`), ignored)
  } catch {
    return '(body)'
  }
}
