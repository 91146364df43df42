import { setTimeout as pause } from 'node:timers/promises'

export interface Product {
  id: number
  name: string
  price: number
  sold: number
}

export interface Report {
  generatedAt: Date
  revenue: number
  products: { name: string; revenue: number }[]
}

const CONNECTIONS = 10
const LOOKUP_TIME = 50

/** The shop's database, played by an array. Like a real one it takes time, and queues when its connections are busy. */
export class Database {
  queries = 0
  failing = false
  private free = CONNECTIONS
  private readonly queue: (() => void)[] = []
  private readonly products: Product[] = [
    { id: 1, name: 'Tennis ball', price: 3, sold: 940 },
    { id: 2, name: 'Rope toy', price: 8, sold: 310 },
    { id: 3, name: 'Leather lead', price: 24, sold: 125 },
    { id: 4, name: 'Raincoat', price: 35, sold: 48 },
    { id: 5, name: 'Wool bed', price: 79, sold: 66 },
  ]

  /** `reportTime` is how many milliseconds a query over all sales takes. */
  constructor(private readonly reportTime: number) {}

  report(): Promise<Report> {
    return this.query(this.reportTime, () => {
      const products = this.products.map(({ name, price, sold }) => ({ name, revenue: price * sold }))
      return { generatedAt: new Date(), revenue: products.reduce((sum, { revenue }) => sum + revenue, 0), products }
    })
  }

  bestsellers(): Promise<Product[]> {
    return this.query(this.reportTime, () => this.products.toSorted((a, b) => b.sold - a.sold))
  }

  product(id: number): Promise<Product> {
    return this.query(LOOKUP_TIME, () => this.find(id))
  }

  prices(): Promise<Pick<Product, 'name' | 'price'>[]> {
    return this.query(LOOKUP_TIME, () => this.products.map(({ name, price }) => ({ name, price })))
  }

  raisePrice(id: number): Promise<number> {
    return this.query(LOOKUP_TIME, () => ++this.find(id).price)
  }

  sell(id: number, quantity: number): Promise<Product> {
    return this.query(LOOKUP_TIME, () => {
      const product = this.find(id)
      product.sold += quantity
      return product
    })
  }

  private find(id: number): Product {
    const product = this.products.find((each) => each.id === id)
    if (!product) throw Object.assign(new Error(`There is no product ${id}`), { statusCode: 404 })
    return product
  }

  private async query<T>(milliseconds: number, answer: () => T): Promise<T> {
    this.queries++
    if (this.free > 0) this.free--
    else await new Promise<void>((resolve) => this.queue.push(resolve))
    await pause(milliseconds)
    const next = this.queue.shift()
    if (next) next()
    else this.free++
    if (this.failing) throw new Error('The database is failing')
    return structuredClone(answer())
  }
}
