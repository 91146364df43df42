import { type Tagged, VIEWS } from './encode'

/** Turns the parsed tree of an `Encoder` back into its value, in place. */
export function decode(tree: unknown, blobs: Buffer): unknown {
  if (typeof tree !== 'object' || tree === null) return tree
  if (Array.isArray(tree)) return tree.map((each) => decode(each, blobs))
  if (Object.hasOwn(tree, '$')) return untag(tree as Tagged, blobs)
  const object = tree as Record<string, unknown>
  for (const name of Object.keys(object)) {
    if (typeof object[name] === 'object') object[name] = decode(object[name], blobs)
  }
  return object
}

function untag({ $: type, v: payload }: Tagged, blobs: Buffer): unknown {
  switch (type) {
    case 'undefined':
      return undefined
    case 'Number':
      return Number(payload)
    case 'BigInt':
      return BigInt(payload as string)
    case 'Date':
      return new Date(Number(payload))
    case 'RegExp':
      return new RegExp(...(payload as [string, string]))
    case 'Set':
      return new Set(decode(payload, blobs) as unknown[])
    case 'Map':
      return new Map(decode(payload, blobs) as [unknown, unknown][])
    case 'Object':
      return Object.fromEntries(decode(payload, blobs) as [string, unknown][])
  }
  const [offset, length] = payload as [number, number]
  const bytes = blobs.subarray(offset, offset + length)
  if (type === 'Buffer') return Buffer.from(bytes)
  const { buffer } = new Uint8Array(bytes)
  return type === 'ArrayBuffer' ? buffer : new VIEWS[type as 'DataView'](buffer)
}
