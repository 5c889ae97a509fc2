import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect } from 'vitest';

const root = fileURLToPath(new URL('../../..', import.meta.url));

/** A developer's own variables would be keys of the configuration. */
export const cleanEnv = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !name.startsWith('MILLRACE_')),
);

/** Collects a process's output. `ended` gives it, with the exit code, and with each line of JSON parsed. */
export function watch(child) {
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      output[name] += text;
    });
  }
  const values = () =>
    output.stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  const ended = once(child, 'close').then(([code]) => ({ code, ...output, values }));
  return { child, output, values, ended };
}

export function project(dir, files, env = cleanEnv) {
  mkdirSync(join(dir, 'node_modules'));
  symlinkSync(root, join(dir, 'node_modules', 'millrace'));
  const write = (name, content) =>
    writeFileSync(join(dir, name), typeof content === 'string' ? content : JSON.stringify(content));
  for (const [name, content] of Object.entries(files)) write(name, content);
  const children = [];
  const start = (...args) => {
    const started = watch(spawn(process.execPath, [join(root, 'dist/apps/cli/main.js'), ...args], { cwd: dir, env }));
    children.push(started);
    return started;
  };
  const pipe = (input, ...args) => {
    const { child, ended } = start(...args);
    child.stdin.on('error', () => {}).end(input);
    return ended;
  };
  const millrace = (...args) => pipe('', ...args);
  return {
    dir,
    write,
    start,
    pipe,
    millrace,
    async json(...args) {
      const result = await millrace(...args, '--json');
      expect(result).toMatchObject({ code: 0, stderr: '' });
      return result.values();
    },
    async run(...args) {
      const running = start('run', '--json', ...args);
      const [{ silos }] = await Promise.race([
        once(running.child.stdout, 'data').then(running.values),
        running.ended.then(({ stderr }) => Promise.reject(new Error(stderr))),
      ]);
      return { ...running, silos };
    },
    async close() {
      for (const { child } of children) child.kill('SIGKILL');
      await Promise.all(children.map(({ ended }) => ended));
    },
  };
}

export const APP = `import { once } from 'node:events';
import { defineStream, Grain } from 'millrace';
const Numbers = defineStream('numbers');
class Sum extends Grain {
  static type = 'sum';
  static implicit = [Numbers];
  #sum = this.state('sum', () => ({ count: 0, total: 0, lenient: false }));
  onActivate() {
    this.observe(Numbers, (n) => {
      if (typeof n !== 'number' && !this.#sum.value.lenient) throw new Error('Not a number: ' + n);
      this.#sum.update((sum) => { sum.count++; sum.total += Number(n) || 0; });
    });
  }
  get() { return this.#sum.value; }
  relent() { this.#sum.update((sum) => { sum.lenient = true; }); }
  echo(...args) { return args; }
  async outlast() {
    this.runtime.logger.warn({}, 'Outlasting.');
    await once(process, 'SIGTERM');
    this.relent();
  }
}
export default {
  grains: [Sum],
  streams: [defineStream('notes')],
  gateway: { streams: [{ stream: Numbers, publish: true }] },
  health: { checks: [{ name: 'own', check: async () => (await import('node:fs')).existsSync('sick') ? 'Unhealthy' : 'Healthy' }] },
};`;

export const CONFIG = { gateway: { port: 0 }, probes: { port: 0 }, retry: { attempts: 1 } };

export const post = (url, value) =>
  fetch(url, { method: 'POST', headers: { 'content-type': 'application/json' }, body: JSON.stringify(value) });
