import { execFile } from 'node:child_process';
import { copyFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import kafkajs from 'kafkajs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { writeDocs } from '../../bench/report/docs.ts';
import { summarise } from '../../bench/results.ts';
import { Tally, Workload } from '../../bench/workload.ts';
import { scratchDir } from '../support/scratch.ts';
import { kafkaServer } from './support/kafka.ts';
import { mongoServer, withMongo } from './support/mongodb.ts';

const MAIN = fileURLToPath(new URL('../../dist/bench/main.js', import.meta.url));

function bench(only, env) {
  const args = [MAIN, '--tiny', '--json', '--only', only];
  const servers = { MILLRACE_TEST_KAFKA_BROKERS: '', MILLRACE_TEST_MONGODB_URL: '', ...env };
  return promisify(execFile)(process.execPath, args, { env: { ...process.env, ...servers } });
}

describe('on servers', () => {
  let kafka = null;
  let mongo = null;
  beforeAll(async () => {
    mongo = await mongoServer();
    kafka = await kafkaServer();
  });
  afterAll(() => Promise.all([kafka?.stop(), mongo?.stop()]));

  async function leftovers() {
    const admin = new kafkajs.Kafka({ brokers: kafka.brokers, logLevel: kafkajs.logLevel.NOTHING }).admin();
    await admin.connect();
    const topics = await admin.listTopics().finally(() => admin.disconnect());
    const { databases } = await withMongo(mongo.url, (client) => client.db().admin().listDatabases());
    return [...topics, ...databases.map(({ name }) => name)].filter((name) => name.startsWith('millrace-bench-'));
  }

  test('the Kafka rows run on both sides, and leave no topic or database behind', async () => {
    const before = await leftovers();
    const env = { MILLRACE_TEST_KAFKA_BROKERS: kafka.brokers.join(','), MILLRACE_TEST_MONGODB_URL: mongo.url };
    const { rows } = JSON.parse((await bench('kafka,kafka-mongodb', env)).stdout);

    expect(rows).toMatchObject([
      { name: 'kafka', status: 'ok' },
      { name: 'kafka-mongodb', status: 'ok' },
    ]);
    for (const { figures } of rows) expect(figures[0].ratio.median).toBeGreaterThan(0);
    await expect.poll(leftovers).toEqual(before);
  });

  test('a side that fails is named, and fails the run', async () => {
    const env = { MILLRACE_TEST_KAFKA_BROKERS: kafka.brokers.join(','), MILLRACE_TEST_MONGODB_URL: 'not a URL' };
    const { code, stdout } = await bench('kafka-mongodb', env).catch((error) => error);

    expect(code).toBe(1);
    expect(JSON.parse(stdout).rows).toMatchObject([{ status: 'failed', reason: expect.stringMatching(/^Millrace: /) }]);
  });
});

test('a row whose server is not named is reported as not run', async () => {
  expect(JSON.parse((await bench('kafka')).stdout).rows).toEqual([
    { name: 'kafka', status: 'not run', reason: 'It needs MILLRACE_TEST_KAFKA_BROKERS.' },
  ]);
});

test.each([
  ['lost', [0, 1, 2]],
  ['repeated', [0, 1, 2, 3, 3]],
  ['out of order', [0, 3, 2, 1]],
])('the check of a result notices an event that is %s', async (_, sequences) => {
  const [workload, tally] = [new Workload(2), new Tally()];
  for (const sequence of sequences) tally.add(workload.reading(sequence));
  await expect(workload.check(4, (key) => tally.of(key))).rejects.toThrow('device-1 has');
});

test('writing the docs replaces only the figures, with the median of the paired ratios', async () => {
  const dir = scratchDir();
  const read = (name) => readFileSync(join(dir, name), 'utf8');
  const prose = () => read('performance.md').replace(/<!-- figures: start -->.*<!-- figures: end -->/s, '');
  const figure = { name: 'rate', work: 'A & B', unit: 'calls/s', yardstick: 'bare', target: { atLeast: 1 } };
  const samples = (rates) => rates.map((rate) => ({ rate }));
  const figures = [summarise(figure, samples([10, 20, 90]), samples([20, 80, 10]))];
  const report = { runs: 3, measureMs: 1000, isTiny: false, rows: [{ name: 'call', status: 'ok', figures }] };
  copyFileSync(new URL('../../docs/performance.md', import.meta.url), join(dir, 'performance.md'));
  const before = prose();

  await writeDocs({ ...report, machine: 'an old machine' }, dir);
  await writeDocs({ ...report, machine: 'a new machine' }, dir);

  expect(prose()).toBe(before);
  expect(read('performance.md').match(/an old machine|a new machine/g)).toEqual(['a new machine']);
  expect(read('performance.md')).toContain(
    '| A & B | 20 calls/s | bare: 20 calls/s | 0.5× (0.25 to 9) | ≥ 1×, missed |',
  );
  expect(read('performance.svg')).toContain('>A &#38; B<');
  expect(read('performance.svg')).toContain('>0.5×<');
});
