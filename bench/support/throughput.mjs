const MILLISECONDS = 500

/** Keeps `atOnce` calls of `ask` in flight for half a second, gives each answer to `check`, and returns calls a second. */
export async function throughput(atOnce, ask, check) {
  const start = performance.now()
  let calls = 0
  let isOver = false
  async function caller() {
    while (!isOver) {
      const call = calls++
      check(await ask(call), call)
      // No timer: it would never fire for a contender that answers without I/O.
      if (call % 64 === 0) isOver = performance.now() - start > MILLISECONDS
    }
  }
  await Promise.all(Array.from({ length: atOnce }, caller))
  return calls / ((performance.now() - start) / 1000)
}
