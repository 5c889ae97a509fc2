import { setTimeout as delay } from 'node:timers/promises';
import { newSecret, SiloProcess } from '../../shared/silo-process.ts';
import { whenAborted } from '../../shared/stop-signal.ts';
import { createLogger } from '../../telemetry/logging.ts';
import type { Config } from '../config/keys.ts';
import { Failure } from '../failure.ts';
import type { Addresses, Job } from './job.ts';

const PROGRAM = new URL('./silo-main.js', import.meta.url);
const RESTART_MS = 1000;
/** Beyond `stopTimeoutMs`, for the listeners to close. */
const GRACE_MS = 10_000;

/** `SiloProcess.stop` has a patience of its own, which may be less than the configuration grants. */
async function stopGently({ pid, ended }: SiloProcess<Job>, timeoutMs: number): Promise<string> {
  const signal = (name: NodeJS.Signals): void => {
    try {
      if (pid !== undefined) process.kill(pid, name);
    } catch {
      // It has just ended by itself.
    }
  };
  signal('SIGTERM');
  const impatience = setTimeout(() => signal('SIGKILL'), timeoutMs + GRACE_MS);
  return ended.finally(() => clearTimeout(impatience));
}

/** Keeps `config.silos` processes running until `stop` aborts. One that dies is replaced; one that cannot start ends all. */
export async function supervise(
  job: Job,
  config: Config,
  stop: AbortSignal,
  ready: (silos: readonly Addresses[]) => void,
): Promise<void> {
  const logger = createLogger({ level: config['log.level'] });
  const failure = new AbortController();
  const ending = AbortSignal.any([stop, failure.signal]);
  const ended = whenAborted(ending).then(() => undefined);
  // Silos of other runs could not know a secret that is made up here.
  const secret = config['cluster.enabled'] ? undefined : newSecret();
  const started = new Map<number, Addresses>();

  async function keep(index: number): Promise<void> {
    while (!ending.aborted) {
      const silo = new SiloProcess<Job>(PROGRAM, { ...job, index, secret });
      const addresses = await Promise.race([silo.ready, ended]);
      if (addresses !== undefined) {
        started.set(index, JSON.parse(addresses));
        if (started.size === config.silos) ready([...started].sort(([a], [b]) => a - b).map(([, each]) => each));
      }
      const how = await Promise.race([silo.ended, ended]);
      if (how === undefined) {
        const end = await stopGently(silo, config.stopTimeoutMs);
        if (addresses === undefined || end === 'exited with code 0') return;
        throw new Failure('SILO_LOST', `While it was stopping, the silo in process ${silo.pid} ${end}.`);
      }
      if (ending.aborted) return;
      if (addresses === undefined) throw new Failure('SILO_LOST', `While it was starting, a silo's process ${how}.`);
      logger.error({ silo: silo.pid, how }, 'A silo has ended, and is started again.');
      await Promise.race([delay(RESTART_MS), ended]);
    }
  }

  await Promise.all(
    Array.from({ length: config.silos }, (_, index) => keep(index).catch((error) => failure.abort(error))),
  );
  failure.signal.throwIfAborted();
}
