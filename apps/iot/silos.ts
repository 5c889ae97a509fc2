import { MillraceError, type Silo, startSilo } from 'millrace';
import { backendOptions } from '../shared/backend-flags.ts';
import { newSecret, SiloProcess } from '../shared/silo-process.ts';
import type { Command } from './command-line.ts';
import { iotGrains } from './grains/all.ts';

/** What every silo of a run is started with. One that runs alone has no secret. */
export interface SiloJob extends Pick<Command, 'backend' | 'dataDir' | 'thresholds' | 'silentAfterMs'> {
  readonly secret: string | undefined;
}

export async function startIotSilo(job: SiloJob, signal?: AbortSignal): Promise<Silo> {
  const { secret, dataDir } = job;
  const backend = await backendOptions(job.backend, { serviceId: 'iot', dataDir });
  const cluster = secret === undefined ? undefined : { secret };
  return startSilo({ grains: iotGrains(job.thresholds, job.silentAfterMs), ...backend, cluster, signal });
}

/** Each run has a secret of its own, so a silo that turns this one away is another run's. */
function explain(cause: unknown): never {
  if (!(cause instanceof MillraceError && cause.code === 'CONNECTION_REFUSED')) throw cause;
  throw new MillraceError('ALREADY_RUNNING', 'Another run is using this data directory or database.', { cause });
}

/** Gives `use` this process's silo, while the others run in child processes. The run goes on without one that dies. */
export async function withSilos(
  command: Command,
  say: (message: string) => void,
  use: (silo: Silo) => Promise<void>,
): Promise<void> {
  const { backend, dataDir, thresholds, silentAfterMs, silos } = command;
  const job = { backend, dataDir, thresholds, silentAfterMs, secret: silos > 1 ? newSecret() : undefined };
  const silo = await startIotSilo(job).catch(explain);
  const program = new URL('./silo-main.js', import.meta.url);
  const children = Array.from({ length: silos - 1 }, () => new SiloProcess<SiloJob>(program, job));
  let isStopping = false;
  try {
    await Promise.all(children.map(({ ready }) => ready));
    if (silos > 1) say(`${silos} silos, in processes ${[process, ...children].map(({ pid }) => pid).join(', ')}.`);
    for (const { pid, ended } of children) {
      void ended.then((how) => isStopping || say(`The silo in process ${pid} ${how}. The others take over.`));
    }
    await use(silo);
  } finally {
    isStopping = true;
    await Promise.all([silo.stop(), ...children.map((child) => child.stop())]);
  }
}
