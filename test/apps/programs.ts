import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';

export const mainOf = (app) => fileURLToPath(new URL(`../../dist/apps/${app}/main.js`, import.meta.url));

/** A built app. Its children share its standard error, so `done` resolves only once they too are gone. */
export function startApp(app, cwd, args, env = {}) {
  const child = spawn(process.execPath, [mainOf(app), ...args], { cwd, env });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
  // A process that is killed leaves its input unread.
  child.stdin.on('error', () => {});
  const done = once(child, 'close').then(([code, signal]) => ({ code, signal, ...output }));
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await done;
  });
  return { child, output, done };
}

/** Runs an app under a shell, as npm does. `signal` sends SIGTERM to that shell alone, and waits for the app's end. */
export function underNpm(app, script, cwd, args) {
  const line = '"$0" "$@" & echo "pid $!" >&2; wait';
  const shell = spawn('sh', ['-c', line, process.execPath, mainOf(app), ...args], {
    cwd,
    env: { npm_lifecycle_event: script },
  });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) shell[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
  let isGone = false;
  const gone = once(shell, 'close').then(() => (isGone = true));
  onTestFinished(() => void (isGone || process.kill(Number(/pid (\d+)/.exec(output.stderr)[1]), 'SIGKILL')));
  return {
    output,
    async signal() {
      shell.kill('SIGTERM');
      await gone;
    },
  };
}
