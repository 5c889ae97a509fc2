import { setTimeout as delay } from 'node:timers/promises';
import type { Silo } from 'millrace';
import { counted, whole } from '../shared/terminal.ts';
import type { Command } from './command-line.ts';
import { messageOf, note, print } from './output.ts';

const SAMPLE_MS = 1000;
const SAMPLE_TIMEOUT_MS = 5000;

interface Progress {
  /** Messages that are counted or dead-lettered, by this run and earlier ones. On Kafka, offsets. */
  readonly done: number;
  readonly lag: number;
}

/** A silo's lag covers its log. What is still in an Azure queue has not reached that, so the queue is asked too. */
async function queueLength({ azure, source }: Command): Promise<(signal: AbortSignal) => Promise<number>> {
  if (azure === undefined) return async () => 0;
  const { QueueClient } = await import('@azure/storage-queue');
  const queue = new QueueClient(azure.connectionString, source, { retryOptions: { maxTries: 1 } });
  return async (abortSignal) => (await queue.getProperties({ abortSignal })).approximateMessagesCount ?? 0;
}

/** Reports progress and lag each second in which they have changed, until `stop` aborts. */
export async function showProgress(silo: Silo, command: Command, stop: AbortSignal): Promise<void> {
  const queued = await queueLength(command);
  const sample = async (signal: AbortSignal): Promise<Progress> => {
    const waiting = await queued(signal);
    const { lag = 0, partitions = [] } = (await silo.status({ signal })).providers.source ?? {};
    return { done: partitions.reduce((sum, { end }) => sum + end, 0) - lag, lag: lag + waiting };
  };

  let last: (Progress & { at: number }) | undefined;
  let problem: string | undefined;
  while (await delay(SAMPLE_MS, true, { signal: stop }).catch(() => false)) {
    const sampling = new AbortController();
    const giveUp = (): void => sampling.abort();
    const timer = setTimeout(giveUp, SAMPLE_TIMEOUT_MS);
    stop.addEventListener('abort', giveUp);
    try {
      const { done, lag } = await sample(sampling.signal);
      const at = performance.now();
      const perSecond = last && Math.round((Math.max(0, done - last.done) * 1000) / (at - last.at));
      const isNews = problem !== undefined || done !== last?.done || lag !== last.lag;
      [last, problem] = [{ done, lag, at }, undefined];
      if (!isNews) continue;
      if (command.json && command.action === 'follow') await print(JSON.stringify({ done, lag, perSecond }));
      else
        note(`${counted(done, 'message')} done, lag ${whole(lag)}${perSecond ? `, ${whole(perSecond)} a second` : ''}`);
    } catch (error) {
      if (stop.aborted) return;
      const isNews = problem === undefined;
      problem = sampling.signal.aborted ? 'the server does not answer.' : messageOf(error);
      if (isNews) note(`The lag is unknown: ${problem}`);
    } finally {
      clearTimeout(timer);
      stop.removeEventListener('abort', giveUp);
    }
  }
}
