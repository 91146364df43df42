import { vi } from 'vitest'

/** The reader's database, with one user. */
export function database() {
  const user = { id: 7, name: 'Ann' }
  return {
    loadUser: vi.fn(async () => ({ ...user })),
    saveUser: async (_, changes) => ({ ...Object.assign(user, changes) }),
    buildReport: vi.fn(async () => [user.name]),
    loadTopTen: vi.fn(async () => ['ten']),
  }
}
