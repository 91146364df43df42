import { execFileSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:tls'
import { expect, onTestFinished, test } from 'vitest'
import { startApp } from '../fleet/support/apps'
import { ask, listen, oneRoute } from '../http/app'
import { clientFor, codeOf, keysUpTo, ownMemcached, PROTOCOLS } from '../memcached/support/clients'
import { scratch } from '../support/scratch'
import { until } from '../support/until'
import { catchWarnings } from '../support/warnings'

/** Self-signed, for the name `localhost` and no IP address. */
function certificate() {
  const file = scratch()
  const paths = { cert: file('cert.pem'), key: file('key.pem') }
  const request = 'req -x509 -nodes -days 1 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=localhost'
  const args = [
    ...request.split(' '),
    '-addext',
    'subjectAltName=DNS:localhost',
    '-out',
    paths.cert,
    '-keyout',
    paths.key,
  ]
  execFileSync('openssl', args, { stdio: 'pipe' })
  return { paths, cert: readFileSync(paths.cert), key: readFileSync(paths.key) }
}

async function secureMemcached(more = '') {
  const own = certificate()
  const server = await ownMemcached({
    args: ['-Z', '-o', `ssl_chain_cert=${own.paths.cert},ssl_key=${own.paths.key}${more}`],
  })
  return { ...server, ...own, servers: `localhost:${server.port}` }
}

test.each(PROTOCOLS)('TLS carries %s, with large values pipelined', async (protocol) => {
  const { servers, cert } = await secureMemcached()
  const client = clientFor({ servers, protocol, tls: { ca: cert } })
  const values = keysUpTo(20).map(() => randomBytes(300_000))
  await Promise.all(keysUpTo(20).map((key, index) => client.set(key, values[index])))
  const items = await client.getMany(keysUpTo(20))
  expect(Buffer.concat(items.map(({ value }) => value)).equals(Buffer.concat(values))).toBe(true)
})

test('a certificate that is not trusted, or is for another name, is refused with the reason', async () => {
  const { servers, address, cert } = await secureMemcached()
  for (const [options, reason] of [
    [{ servers, tls: true }, /self.signed certificate/],
    [{ servers, tls: { ca: certificate().cert } }, /certificate/],
    [{ servers: address, tls: { ca: cert } }, /does not match certificate/],
  ]) {
    const refusal = { code: 'CONNECTION', message: expect.stringMatching(reason) }
    await expect(clientFor(options).get('key')).rejects.toMatchObject(refusal)
  }
})

test('a client without TLS is told to check that option', async () => {
  const { servers } = await secureMemcached()
  await expect(clientFor({ servers }).get('key')).rejects.toThrow('"tls"')
})

test.each([
  ['an untrusted certificate', () => ({ tls: true }), /^FST_DOGPILE_SERVER_TLS .*self.signed.*"ca"/],
  ['a certificate for another name', (ca) => ({ tls: { ca, servername: 'other' } }), /^FST_DOGPILE_SERVER_TLS /],
  ['a key that is none', () => ({ tls: { key: 'junk' } }), /^FST_DOGPILE_SERVER_TLS /],
  ['no TLS', () => ({}), /^FST_DOGPILE_SERVER_PROTOCOL .*"client.tls"/],
])('with %s, the plugin gives one warning and goes on', async (_name, clientWith, expected) => {
  const warnings = catchWarnings()
  const { servers, cert } = await secureMemcached()
  const app = await startApp({ servers, client: clientWith(cert) })
  expect(await app.smartGet('key', 60, () => 'value')).toBe('value')
  expect(warnings()).toEqual([expect.stringMatching(expected)])
})

test('a client certificate is presented to a server that wants one', async () => {
  const own = certificate()
  const { servers, cert: ca } = await secureMemcached(`,ssl_verify_mode=2,ssl_ca_cert=${own.paths.cert}`)
  expect(await codeOf(clientFor({ servers, tls: { ca, cert: own.cert, key: own.key } }).ping())).toBe('ok')
  expect(await codeOf(clientFor({ servers, tls: { ca } }).ping())).toBe('CONNECTION')
})

test('discovery over TLS names the server it wants, and reaches nodes by the name in their certificate', async () => {
  const { port, cert, key } = await secureMemcached()
  const names = []
  const endpoint = createServer({ cert, key }, (socket) => {
    names.push(socket.servername)
    const body = `1\nlocalhost|127.0.0.1|${port}\n`
    socket.on('error', () => {}).on('data', () => socket.write(`CONFIG cluster 0 ${body.length}\r\n${body}\r\nEND\r\n`))
  })
  await once(endpoint.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void endpoint.close())
  const client = clientFor({ discovery: { endpoint: `localhost:${endpoint.address().port}` }, tls: { ca: cert } })
  expect(await client.set('key', 'value')).toBe(true)
  expect(names).toEqual(['localhost'])
})

test.each([false, true])(
  "a page is renewed in the background with its client's certificate (HTTP/2: %s)",
  async (http2) => {
    const { cert, key } = certificate()
    const server = { http2, https: { cert, key, ca: cert, requestCert: true } }
    const onRequest = async ({ socket }, reply) => (socket.authorized ? undefined : reply.code(401).send())
    const route = await oneRoute(
      { background: true, user: ({ socket }) => socket.getPeerCertificate().subject.CN },
      ({ protocol, socket, dogpile }) =>
        `${protocol} ${socket.getPeerX509Certificate().subject} ${dogpile.isBackground}`,
      { server, onRequest },
    )
    const origin = await listen(route.app)
    const tls = { cert, key, ca: cert, servername: 'localhost' }
    const get = async () => (await ask(origin, '/', { http2, tls })).body
    await get()
    await route.makeStale()
    expect(await get()).toBe('https CN=localhost false')
    await until(async () => (await get()) === 'https CN=localhost true')
  },
)
