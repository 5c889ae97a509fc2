import { type ChildProcess, fork } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { type ErrorCode, MillraceError } from 'millrace';
import { refuse } from './flags.ts';
import { quoted } from './terminal.ts';

const MAX_SILOS = 32;
/** How long a silo gets to stop, and how long its process gets before it is killed. */
export const SILO_STOP_MS = 5000;
const KILL_AFTER_MS = 15_000;

type Order = { readonly job: unknown } | 'stop';
type Answer = { readonly ready: string } | { readonly code: ErrorCode; readonly message: string };

export function silosFlag(value = '1'): number {
  if (/^\d+$/.test(value) && Number(value) >= 1 && Number(value) <= MAX_SILOS) return Number(value);
  return refuse(`--silos must be a number from 1 to ${MAX_SILOS}, but is ${quoted(value)}.`);
}

/** Other users of the machine can reach a loopback port, so even a local cluster has a secret. */
export const newSecret = (): string => randomBytes(32).toString('base64url');

/** A child process that runs one silo. Its program calls `serveParent`. */
export class SiloProcess<Job> {
  /** What it said once it was serving, or nothing if it died first. It rejects with the error of a failed start. */
  readonly ready: Promise<string | undefined>;
  /** How it ended, to follow "the process". */
  readonly ended: Promise<string>;
  readonly #child: ChildProcess;

  /** The job holds secrets, so it goes through the channel instead of the command line. */
  constructor(program: URL, job: Job) {
    const child = fork(program, { stdio: ['ignore', 2, 2, 'ipc'] });
    this.#child = child;
    this.ended = new Promise((resolve) => {
      child.on('error', (error) => resolve(`failed: ${error.message}`));
      child.on('close', (code, signal) => resolve(signal ? `was killed by ${signal}` : `exited with code ${code}`));
    });
    this.ready = new Promise((resolve, reject) => {
      child.once('message', (answer: Answer) =>
        'ready' in answer ? resolve(answer.ready) : reject(new MillraceError(answer.code, answer.message)),
      );
      void this.ended.then(() => resolve(undefined));
    });
    this.#send({ job });
  }

  get pid(): number | undefined {
    return this.#child.pid;
  }

  /** Resolves once the process is gone. */
  async stop(): Promise<void> {
    this.#send('stop');
    const impatience = setTimeout(() => this.#child.kill('SIGKILL'), KILL_AFTER_MS);
    await this.ended;
    clearTimeout(impatience);
  }

  /** A send fails only when the process is dead, which `ended` tells. */
  #send(order: Order): void {
    if (this.#child.connected) this.#child.send(order, () => {});
  }
}

/** The main function of a `SiloProcess`. `serve` calls `ready` once it is serving, and returns after `stop` aborts. */
export async function serveParent<Job>(
  serve: (job: Job, stop: AbortSignal, ready: (text: string) => void) => Promise<void>,
): Promise<never> {
  // The system closes the channel however the parent dies. A silo loses nothing by dying as abruptly.
  const die = (): void => void process.kill(process.pid, 'SIGKILL');
  if (!process.connected) die();
  const stop = new AbortController();
  // Ctrl-C reaches every process of the terminal, and the parent may still have work for its silos.
  process.on('disconnect', die).on('SIGINT', () => {});
  process.on('SIGTERM', () => stop.abort());
  const job = await new Promise<Job>((resolve) => {
    process.on('message', (order: Order) => (order === 'stop' ? stop.abort() : resolve(order.job as Job)));
  });
  const answer = (message: Answer) => new Promise((resolve) => process.send?.(message, resolve));
  try {
    await serve(job, stop.signal, (ready) => void answer({ ready }));
  } catch (error) {
    if (stop.signal.aborted) process.exit(1);
    const code = error instanceof MillraceError ? error.code : 'SILO_UNAVAILABLE';
    const message = error instanceof Error ? error.message : String(error);
    await answer({ code, message: message.replace(`${code}: `, '') });
    process.exit(1);
  }
  process.exit(0);
}
