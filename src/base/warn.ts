/** Warns about configuration. Fastify's logger is off by default, so this goes through the process. */
export function warn(code: `FST_DOGPILE_${string}`, message: string): void {
  process.emitWarning(message, { type: 'FastifyDogpileWarning', code })
}
