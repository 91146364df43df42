/** Calls `listener(raw)` as the headers are written, as Express middleware does through on-headers. */
export function beforeWriteHead({ raw }, listener) {
  const { writeHead } = raw
  raw.writeHead = (status, headers = {}) => {
    for (const [name, value] of Object.entries(headers)) raw.setHeader(name, value)
    listener(raw)
    return writeHead.call(raw, status)
  }
}
