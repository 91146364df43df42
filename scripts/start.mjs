import './setup.mjs'

// Imported only now, because the setup has just built it.
await import('../example-app/dist/server.js')
