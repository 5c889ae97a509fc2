import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { scratchDir } from '../../support/scratch.ts';

const MAIN = fileURLToPath(new URL('../../../dist/apps/queue-consumer/main.js', import.meta.url));

export const SMALL_HEAP = { NODE_OPTIONS: '--max-old-space-size=256' };

export const nested = (depth) => '['.repeat(depth) + ']'.repeat(depth);

/** The built program, in a folder of its own, with `source` after each command's arguments. */
export function consumer(source, variables = {}) {
  const cwd = scratchDir();
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('MILLRACE_'));
  const env = { ...Object.fromEntries(inherited), ...variables };

  function start(...args) {
    const child = spawn(process.execPath, [MAIN, ...source, ...args], { cwd, env });
    const output = { stdout: '', stderr: '' };
    for (const name of ['stdout', 'stderr']) {
      child[name].setEncoding('utf8').on('data', (text) => {
        output[name] += text;
      });
    }
    const ended = once(child, 'close').then(([status]) => ({ status, ...output }));
    const kill = (signal) => {
      child.kill(signal);
      return ended;
    };
    onTestFinished(() => kill('SIGKILL'));
    const lines = () => output.stdout.split('\n').slice(0, -1);
    return { ended, kill, jsonLines: () => lines().map((line) => JSON.parse(line)) };
  }

  const run = (...args) => start(...args).ended;
  async function json(...args) {
    const { status, stdout, stderr } = await run(...args, '--json');
    expect(status, stderr).toBe(0);
    return JSON.parse(stdout);
  }
  return { start, run, json };
}

/** Orders for whole cents, as JSON lines, and the report that integer arithmetic says they come to. */
export function someOrders(count, customers) {
  const money = (cents) => `${Math.floor(cents / 100)}.${String(cents % 100).padStart(2, '0')}`;
  const cents = Array(customers).fill(0);
  const name = (index) => `c${String(index).padStart(4, '0')}`;
  const lines = Array.from({ length: count }, (_, index) => {
    const amount = (index * 7919) % 9973;
    cents[index % customers] += amount;
    return `{"id":${index},"customer":"${name(index % customers)}","amount":${money(amount)},"currency":"EUR"}`;
  });
  const sums = (orders, total) => ({ orders, totals: { EUR: money(total) } });
  const all = cents.reduce((sum, each) => sum + each);
  const each = cents.map((total, index) => ({ customer: name(index), ...sums(count / customers, total) }));
  return { lines, report: { ...sums(count, all), deadLetters: 0, customers: each } };
}
