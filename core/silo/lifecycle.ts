import { type MillraceError, messageOf } from '../errors.ts';
import type { Catalog } from '../grains/catalog.ts';
import type { Lifetime } from '../lifetime.ts';
import type { Logger } from '../ports/logger.ts';
import { DEFAULT_PROVIDER } from '../schemas/definition.ts';
import { abortable, aborted, allFinished, ignore, until } from '../waiting.ts';
import type { Assembly } from './assembly.ts';

const MAX_DEACTIVATION_ROUNDS = 10;
const PER_SILO_CHECK_MS = 1000;
const LAST_WORDS_MS = 5000;
const UNDO_START_MS = 1000;

/**
 * Opens the store and the providers, and starts delivering. If it fails, it leaves nothing open. A server that does not
 * answer cannot hold up an aborted start for long: what was being opened is then closed once its attempt has ended.
 */
export async function start(
  silo: Assembly,
  signal: AbortSignal | undefined,
  onLost: (error: MillraceError) => void,
): Promise<void> {
  const starting = startOrUndo(silo, signal, onLost);
  if (signal === undefined) return starting;
  const settled = starting.catch(ignore);
  await abortable(signal, () => settled).catch(ignore);
  if (!signal.aborted) return starting;
  // It may have passed its last look at the signal just before the abort, and is then a silo like any other.
  const late = AbortSignal.timeout(UNDO_START_MS);
  await abortable(late, () => settled).catch(() => Promise.reject(aborted(signal)));
  return starting;
}

async function startOrUndo(
  silo: Assembly,
  signal: AbortSignal | undefined,
  onLost: (error: MillraceError) => void,
): Promise<void> {
  const { foundation, kernel, node, history, clockCorrection } = silo;
  const { stores, settings, membership, lifetime, logger } = foundation;
  const { channels } = silo.streams;
  const checkSignal = (): void => {
    if (signal?.aborted) throw aborted(signal);
  };
  checkSignal();
  try {
    await stores.open({ serviceId: settings.serviceId, logger, shared: silo.cluster !== undefined });
    checkSignal();
    await allFinished(channels.all.map((channel) => channel.open()));
    checkSignal();
    const durable = channels.allDurable;
    const lead = durable.find(({ name }) => name === DEFAULT_PROVIDER) ?? durable[0];
    membership.shapeFor(lead?.log.layout.writtenPartitions ?? 1);
    await node.take(signal, onLost);
    await history.start(lifetime.closed);
    kernel.residency.start();
    // From here on grains may run, so an abort does not wait for the step that it falls in.
    await abortable(signal, () => node.begin());
    await abortable(signal, () => kernel.catalog.startPerSilo());
    await abortable(signal, () => allFinished(channels.all.map((channel) => channel.start())));
    checkSignal();
    lifetime.finishStarting();
    kernel.sweeper.start();
    clockCorrection.start(lifetime.stopping);
    keepRunning(kernel.catalog, lifetime, logger);
    reportLeftovers(silo).catch(ignore);
  } catch (error) {
    lifetime.beginStopping(error);
    const halted = Promise.allSettled(channels.all.map((channel) => channel.halt()));
    // A checkpoint that is left open would pass for a crash.
    const closing = (): Promise<unknown> => Promise.allSettled(channels.all.map((channel) => channel.checkpoint()));
    await abortable(AbortSignal.timeout(UNDO_START_MS / 2), closing).catch(ignore);
    await Promise.allSettled([halted, node.release()]);
    await close(silo);
    throw error;
  }
}

/** In a cluster, a type that this silo lacks is usually another's, which may not have started yet. */
async function reportLeftovers({ leftovers, foundation: { logger }, cluster }: Assembly): Promise<void> {
  for (const leftover of await leftovers.found()) {
    if (cluster === undefined || leftover.kind === 'provider')
      logger.warn(
        leftover,
        `The store holds subscriptions or reminders of a ${leftover.kind} that no silo has. They wait until it is back, or they are removed.`,
      );
  }
}

/** Keeps the process alive, as a listening server would, and brings back a per-silo grain whose activation has ended. */
function keepRunning(catalog: Catalog, { stopping, closed }: Lifetime, logger: Logger): void {
  const report = (error: unknown): void =>
    logger.error({ error: messageOf(error) }, 'A per-silo grain could not be activated again.');
  const timer = setInterval(() => stopping.aborted || catalog.startPerSilo().catch(report), PER_SILO_CHECK_MS);
  closed.addEventListener('abort', () => clearInterval(timer));
}

/** Lets running turns finish, deactivates the grains, sends their outboxes and checkpoints, until `deadline` aborts. */
export async function stop(silo: Assembly, deadline: AbortSignal): Promise<void> {
  const { node, cluster, history } = silo;
  const { residency, scheduler, sweeper } = silo.kernel;
  const { channels } = silo.streams;
  const { logger } = silo.foundation;
  const attempt = (step: () => Promise<unknown>, signal: AbortSignal): Promise<unknown> =>
    abortable(signal, step).catch((error: unknown) =>
      logger.warn(
        { error: messageOf(error) },
        'The silo could not stop cleanly. What is unfinished resumes at the next start.',
      ),
    );
  const halted = Promise.allSettled(channels.all.map((channel) => channel.halt()));
  const handedOver = (): boolean => cluster?.handedOver ?? true;
  const quiet = (): boolean =>
    scheduler.idle && sweeper.stalls.count === 0 && channels.all.every((channel) => channel.quiet) && handedOver();

  await attempt(async () => {
    await cluster?.handOver().catch(ignore);
    await halted;
    await endHandles(silo, (handle) => handle.pulled);
    await until(quiet, deadline);
    // A grain's onDeactivate may wake another, which then needs deactivating too.
    for (let round = 0; residency.count > 0 && round < MAX_DEACTIVATION_ROUNDS; round++) {
      for (const host of residency.hosts()) residency.retire(host, 'shutdown');
      await until(quiet, deadline);
    }
  }, deadline);

  // Even after a timeout, what has finished is worth a checkpoint, but not a long wait for a store that is down.
  await attempt(async () => {
    await allFinished([...channels.all.map((channel) => channel.checkpoint()), endHandles(silo, () => true)]);
    await abortable(AbortSignal.timeout(LAST_WORDS_MS / 5), history.note).catch(ignore);
    await node.release();
  }, AbortSignal.timeout(LAST_WORDS_MS));
  await close(silo);
}

function endHandles(
  { streams, foundation }: Assembly,
  which: (handle: { readonly pulled: boolean }) => boolean,
): Promise<unknown> {
  const handles = streams.channels.all.flatMap((channel) => [...channel.handles]).filter(which);
  return Promise.allSettled(handles.map((handle) => handle.end(foundation.lifetime.stopping.reason)));
}

/** Fails whatever still runs or waits, and closes the logs and the store. */
export async function close(silo: Assembly): Promise<void> {
  const { stores, lifetime, logger } = silo.foundation;
  const { residency } = silo.kernel;
  const { channels } = silo.streams;
  lifetime.close();
  silo.node.close();
  residency.stop();
  for (const channel of channels.all) channel.halt().catch(ignore);
  void endHandles(silo, () => true);
  for (const host of [...residency.hosts()]) host.abandon(lifetime.closed.reason);
  const report = (error: unknown): void =>
    logger.warn({ error: messageOf(error) }, 'A store or a log did not close cleanly.');
  await Promise.all(channels.all.map((channel) => channel.close().catch(report)));
  await stores.close().catch(report);
}
