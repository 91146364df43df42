import { chromium } from 'playwright-core'
import { which } from '../../../scripts/which.mjs'

export function launchChromium() {
  const executablePath =
    process.env.CHROMIUM ?? ['chromium', 'chromium-browser', 'google-chrome'].map(which).find(Boolean)
  if (!executablePath) throw new Error('This test needs Chromium: put it on PATH, or set CHROMIUM to its path.')
  return chromium.launch({ executablePath })
}
