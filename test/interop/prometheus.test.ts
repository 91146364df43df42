import { execFileSync } from 'node:child_process'
import { Registry } from 'prom-client'
import { expect, test } from 'vitest'
import { runExample } from '../docs/examples'
import { read } from '../docs/pages'
import { scratch } from '../support/scratch'
import { startApp } from '../support/stores'

const page = 'docs/reference/observability.md'
const [, rules] = /^```yaml\n(.*?)^```/ms.exec(read(page))
const promtool = (args, input) => execFileSync('promtool', args, { input, encoding: 'utf8', stdio: 'pipe' })

test("promtool accepts the recipe's metrics, whatever their names, and they have all that the rules use", async () => {
  const { reportToPrometheus } = await runExample(page, 'prom-client')
  const app = await startApp({ servers: 'memory' })
  reportToPrometheus(app, new Registry())
  await app.smartGet('key', { name: 'a "name"\n\\ {x}' }, () => 1)
  const { body } = await app.inject('/metrics')
  promtool(['check', 'metrics'], body)
  for (const metric of rules.match(/dogpile_\w+/g)) expect(body).toMatch(new RegExp(`^${metric}[{ ]`, 'm'))
})

test('each alert fires for the name that is in trouble, and for no other', () => {
  /** What each counter gains in a minute. */
  const healthy = { hits: 6000, stale_hits: 0, misses: 120, generations: 120, generation_errors: 1, mismatches: 0 }
  const names = {
    healthy,
    quiet: { ...healthy, hits: 0, misses: 5 },
    wrong: { ...healthy, mismatches: 1 },
    failing: { ...healthy, generations: 0 },
    cold: { ...healthy, hits: 60 },
  }
  const counters = Object.entries(names).flatMap(([name, gains]) =>
    Object.entries(gains).map(([metric, gain]) => ({
      series: `dogpile_${metric}_total{name="${name}"${metric === 'misses' ? ',reason="absent"' : ''}}`,
      values: `0+${gain}x60`,
    })),
  )
  const alerts = [
    ['CacheServerDown', '20m', []],
    ['CacheServerDown', '50m', [{}]],
    ['CacheServesWrongData', '50m', [{ name: 'wrong' }]],
    ['CacheGenerationsFail', '50m', [{ name: 'failing' }]],
    ['CacheHitsBadly', '50m', [{ name: 'cold' }]],
  ]
  const scenario = {
    interval: '1m',
    input_series: [...counters, { series: 'dogpile_servers_down', values: '0+0x30 1+0x30' }],
    alert_rule_test: alerts.map(([alertname, time, firing]) => ({
      alertname,
      eval_time: time,
      exp_alerts: firing.map((labels) => ({ exp_labels: labels })),
    })),
  }
  const file = scratch()
  const ruleFile = file('rules.yml', rules)
  expect(promtool(['check', 'rules', ruleFile])).toContain('4 rules found')
  const tests = file('tests.yml', JSON.stringify({ rule_files: [ruleFile], tests: [scenario] }))
  expect(promtool(['test', 'rules', tests])).toContain('SUCCESS')
})
