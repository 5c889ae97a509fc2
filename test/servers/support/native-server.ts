import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { rm } from 'node:fs/promises';
import { connect } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { run } from './install.ts';

const START_TIMEOUT_MS = 90_000;

function accepts(port) {
  return new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1');
    socket.on('error', () => resolve(false));
    socket.on('connect', () => {
      socket.destroy();
      resolve(true);
    });
  });
}

/** Starts a server process that keeps its port and its folder, `dir`, across `kill` and `start`. `stop` removes both. */
export async function nativeServer({ command, args, env, dir, port, ready = async () => {} }) {
  let child = null;
  const running = () => child?.pid !== undefined && child.exitCode === null && child.signalCode === null;
  const abandon = () => child?.kill('SIGKILL');

  async function start() {
    let output = '';
    const keep = (chunk) => {
      output = (output + chunk).slice(-4000);
    };
    child = spawn(command, args, { cwd: dir, env: { ...process.env, ...env }, stdio: ['ignore', 'pipe', 'pipe'] });
    child.on('error', keep);
    child.stdout?.on('data', keep);
    child.stderr?.on('data', keep);
    const deadline = performance.now() + START_TIMEOUT_MS;
    while (!(await accepts(port))) {
      if (!running() || performance.now() > deadline) throw new Error(`${command} did not start:\n${output}`);
      await delay(50);
    }
    await ready();
  }

  async function kill(signal = 'SIGKILL') {
    if (!running()) return;
    const exited = once(child, 'exit');
    child.kill(signal);
    await exited;
  }

  async function freeze() {
    child.kill('SIGSTOP');
    // The signal takes a moment, in which the server could still answer.
    while (!(await run('ps', ['-o', 'stat=', '-p', String(child.pid)])).stdout.includes('T')) await delay(5);
  }

  async function stop() {
    await kill();
    process.off('exit', abandon);
    await rm(dir, { recursive: true, force: true });
  }

  process.on('exit', abandon);
  try {
    await start();
  } catch (error) {
    await stop();
    throw error;
  }
  return { port, start, kill, stop, freeze, thaw: () => child.kill('SIGCONT') };
}
