/** `list` in parts of `size`, of which the last may be shorter. */
export function slices<T>(list: readonly T[], size: number): T[][] {
  const parts: T[][] = []
  for (let first = 0; first < list.length; first += size) parts.push(list.slice(first, first + size))
  return parts
}
