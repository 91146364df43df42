/** Calls one of the server's controls: a POST if there is a `body`. */
export async function call(control, body) {
  const post = { method: 'POST', headers: { 'content-type': 'application/json' }, body: JSON.stringify(body) }
  const response = await fetch(`controls/${control}`, body && post).catch(() => {
    throw new Error('The server does not answer. Is `npm start` still running?')
  })
  if (!response.ok) throw new Error((await response.json()).message)
  return response
}

/** The lines of a JSON stream, in batches as they arrive. */
export async function* batchesOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader()
  let rest = ''
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (rest + chunk.value).split('\n')
    rest = lines.pop()
    if (lines.length > 0) yield lines.map((line) => JSON.parse(line))
  }
}
