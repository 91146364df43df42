const FIRST_MS = 50
/** Short, so that a server that comes back is in use again within a second. */
const LONGEST_MS = 1000

/** How long to wait after so many failures in a row. Randomised, so that a fleet does not return in step. */
export function backoff(failures: number): number {
  return Math.min(FIRST_MS * 2 ** (failures - 1), LONGEST_MS) * (1 - Math.random() / 2)
}
