let methods = {
  async start(options) {
    const { default: start } = await import(`../workers/${process.argv[2]}.mjs`)
    methods = await start(options)
  },
}

process.on('message', async ({ method, args }) => {
  try {
    process.send({ result: await methods[method](...args) })
  } catch (error) {
    process.send({ error: error.stack })
  }
})
