interface PacketHeader {
  magic: number
  opcode: number
  keyLength: number
  extrasLength: number
  dataType: number
  status: number
  totalBodyLength: number
  opaque: number
  cas: Buffer
}

/** The parts of memjs that we use. It ships no types, and the published ones leave these out. */
interface Memjs {
  Header: {
    toBuffer(header: Partial<PacketHeader>): Buffer
    fromBuffer(bytes: Buffer): PacketHeader
  }
  Utils: {
    hashCode(key: string): number
    makeExpiration(expiry: number): Buffer
  }
}

export const { Header, Utils }: Memjs = require('memjs')
