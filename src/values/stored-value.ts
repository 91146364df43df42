import { detached } from '../base/detached'
import { decode } from './decode'
import { checkReadable, deserialize, type Parsed, parse, plainJsonIn, type Serializer } from './serializer'

/** A value that is read so often is likely to be read again. */
const HOT_READS = 4

/** A value in its stored form. Each caller gets an object of its own from it. */
export class StoredValue {
  /** A string where it can be: that is parsed sooner than a Buffer, and is cheaper to make and to collect. */
  private readonly body: Buffer | string
  private parsed: Parsed | undefined
  private reads = 0

  constructor(
    body: Buffer,
    private readonly serializer: Serializer | undefined,
    mayBeKept: boolean,
  ) {
    checkReadable(body, serializer)
    this.body = plainJsonIn(body) ?? (mayBeKept ? detached(body) : body)
  }

  read(): unknown {
    const { parsed, body } = this
    if (parsed) return decode(parsed.tree, parsed.blobs)
    return typeof body === 'string' ? JSON.parse(body) : deserialize(body, this.serializer)
  }

  /** Counts a read. True once, when the value has proved hot. A second caller during its generation is proof enough. */
  becomesHot(hasWaited: boolean): boolean {
    if (this.reads === HOT_READS) return false
    this.reads = hasWaited ? HOT_READS : this.reads + 1
    return this.reads === HOT_READS
  }

  /** Keeps the parsed tree if `reserve` grants its bytes: copying a tree is several times faster than parsing it. */
  keepParsed(reserve: (bytes: number) => boolean): void {
    const parsed = parse(this.body)
    if (parsed && reserve(treeBytes(parsed.tree))) this.parsed = parsed
  }
}

/** The body of a `LeftOut`. It is recognised by identity, and never stored. */
export const LEFT_OUT_BODY = Buffer.from('jnull')

/** The value of a key that `load` left out, perhaps by misspelling it. Only callers with the same `load` take it, as `undefined`. */
export class LeftOut extends StoredValue {
  constructor(private readonly load: unknown) {
    super(LEFT_OUT_BODY, undefined, false)
  }

  /** Compares the source text, since each call may make a new function. */
  answers(load: unknown): boolean {
    return String(load) === String(this.load)
  }

  override read(): undefined {
    return undefined
  }
}

const NODE_BYTES = 32
/** V8 makes a hash table of a wider object, and copying that is slower than parsing it. */
const MAX_PROPERTIES = 100

/** About what a parsed JSON tree takes on the heap, erring high. Infinite for one that is not worth keeping. */
function treeBytes(tree: unknown): number {
  if (typeof tree === 'string') return NODE_BYTES + 2 * tree.length
  if (typeof tree !== 'object' || tree === null) return NODE_BYTES
  let bytes = 2 * NODE_BYTES
  if (Array.isArray(tree)) {
    for (const part of tree) bytes += treeBytes(part)
    return bytes
  }
  const names = Object.keys(tree)
  if (names.length > MAX_PROPERTIES) return Infinity
  for (const name of names) bytes += treeBytes(name) + treeBytes((tree as Record<string, unknown>)[name])
  return bytes
}
