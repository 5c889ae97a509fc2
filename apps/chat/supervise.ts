import { setTimeout as delay } from 'node:timers/promises';
import { MillraceError } from 'millrace';
import { newSecret, SiloProcess } from '../shared/silo-process.ts';
import { printable } from '../shared/terminal.ts';
import type { Command } from './command-line.ts';

const PROGRAM = new URL('./silo-main.js', import.meta.url);
const RESTART_MS = 1000;
const MAX_RESTART_MS = 30_000;

/** Keeps one silo running, on the port that it first had, since its pages look for it there. Only a first start throws. */
async function keepRunning(name: string, command: Command, stop: AbortSignal): Promise<void> {
  let url: string | undefined;
  for (let failures = 0; !stop.aborted; failures++) {
    const port = url === undefined ? command.port : Number(new URL(url).port || 80);
    const child = new SiloProcess<Command>(PROGRAM, { ...command, port });
    const stopChild = (): void => void child.stop();
    stop.addEventListener('abort', stopChild);
    try {
      const ready = await child.ready;
      if (ready !== undefined) {
        [url, failures] = [ready, 0];
        console.log(`${name} of the chat is at ${url} (process ${child.pid})`);
      }
    } catch (error) {
      if (url === undefined) throw error;
      console.error(printable((error as Error).message));
    } finally {
      await child.ended;
      stop.removeEventListener('abort', stopChild);
    }
    if (stop.aborted) return;
    if (url === undefined) throw new MillraceError('SILO_UNAVAILABLE', `${name} ${await child.ended} as it started.`);
    const pauseMs = Math.min(MAX_RESTART_MS, RESTART_MS * 2 ** failures);
    console.error(`${name} ${await child.ended}, and starts again in ${pauseMs / 1000} s.`);
    await delay(pauseMs, undefined, { signal: stop }).catch(() => {});
  }
}

/** Runs a process for each silo until `stop` aborts. This one hosts none, so that any of them can be killed. */
export async function supervise(command: Command, stop: AbortSignal): Promise<void> {
  const cluster = command.cluster ?? { secret: newSecret() };
  const failed = new AbortController();
  const silos = Array.from({ length: command.silos }, (_, index) => {
    const nth = (port = 0): number => port && port + index;
    const own = { ...command, port: nth(command.port), cluster: { ...cluster, port: nth(cluster.port) } };
    const running = keepRunning(`Silo ${index + 1}`, own, AbortSignal.any([stop, failed.signal]));
    return running.catch((error: unknown) => failed.abort(error));
  });
  await Promise.all(silos);
  failed.signal.throwIfAborted();
}
