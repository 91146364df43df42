/** Runs `work`, and then stops whatever it has passed to `own`, however it ends. */
export async function scope(work) {
  const owned = []
  async function own(starting) {
    const started = await starting
    owned.push(started)
    return started
  }
  try {
    return await work(own)
  } finally {
    await Promise.all(owned.map((each) => each.stop()))
  }
}
