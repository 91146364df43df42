/** Makes `count` calls at once, each with its index, and resolves with their results. */
export const times = (count, call) => Promise.all(Array.from({ length: count }, (_, index) => call(index)))
