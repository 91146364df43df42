export const positive = { type: 'integer', minimum: 1 }

/** The JSON schema of an object that has all of `properties`. */
export function object(properties: object): object {
  return { type: 'object', properties, required: Object.keys(properties) }
}
