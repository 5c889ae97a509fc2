import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';

const MAIN = fileURLToPath(new URL('../../../dist/apps/iot/main.js', import.meta.url));

/** Starts the built app with --serve on a free port, and waits for its address. */
export async function startServing(cwd, args, env = {}) {
  const child = spawn(process.execPath, [MAIN, '--serve', '--port', '0', '--json', ...args], { cwd, env });
  const closed = once(child, 'close');
  const output = { stdout: '', stderr: '' };
  const stop = async (signal) => {
    child.kill(signal);
    const [code] = await closed;
    return { code, ...output };
  };
  onTestFinished(async () => void (await stop('SIGKILL')));
  for (const name of ['stdout', 'stderr']) child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
  await expect.poll(() => output.stderr, { timeout: 90_000 }).toMatch(/Dashboard: .*\n/);
  const url = /Dashboard: (.*)\/dashboard\//.exec(output.stderr)[1];
  const post = (path, body, headers = {}) =>
    fetch(url + path, {
      method: 'POST',
      body: JSON.stringify(body),
      headers: { 'content-type': 'application/json', authorization: `Bearer ${env.MILLRACE_TOKEN}`, ...headers },
    });
  const events = async (device) => (await (await post(`/grains/device/${device}/figures`, [])).json()).events;
  return { url, output, stop, post, events };
}
