import { detached } from '../base/detached'
import { decode } from './decode'
import { checkReadable, deserialize, type Parsed, parse, plainJsonIn, type Serializer } from './serializer'
import { treeBytes } from './tree-bytes'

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
