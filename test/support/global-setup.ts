import { execFileSync } from 'node:child_process'

/** Child processes import the package by its name, so they need `dist/`. */
export default function setup() {
  execFileSync('npx', ['tsc', '--noCheck'], { stdio: 'inherit' })
}
