import { hasCode, MillraceError } from '../errors.ts';
import { abortable, aborted, allFinished, recoveryDelayMs, sleep, until } from '../waiting.ts';
import type { Services } from './services.ts';

/** What one silo found: the table's version, the logs' ends, and whether it had nothing to do all along. */
type Finding = [version: number, ends: number[][], calm: boolean];

const UNHOSTED_CHECK_MS = 250;

const PASSING = [
  'STORE_UNAVAILABLE',
  'STORE_CONFLICT',
  'LOG_UNAVAILABLE',
  'SILO_UNAVAILABLE',
  'SILO_LOST',
  'SILO_STOPPED',
] as const;

/** Waits until this silo has handled and checkpointed all that the logs hold now. */
export async function drainPass(services: Services, signal: AbortSignal): Promise<Finding> {
  const { channels, scheduler, sweeper, ownership, cluster } = services;
  const durable = channels.allDurable;
  const settled = (): boolean =>
    !sweeper.busy && channels.all.every((channel) => channel.settled) && scheduler.idle && (cluster?.settled ?? true);
  const failure = (): MillraceError | undefined => durable.find((channel) => channel.failure)?.failure;

  let calm = settled();
  const ends = await abortable(signal, () => Promise.all(durable.map((channel) => channel.gather(signal))));
  const done = (): boolean => durable.every((channel, index) => channel.hasHandled(ends[index] ?? [])) && settled();
  calm &&= done();
  const finished = (): boolean => {
    services.stores.hurry();
    return failure() !== undefined || done();
  };
  await until(finished, signal);
  if (failure() !== undefined) throw failure();
  await abortable(signal, () => allFinished(durable.map((channel) => channel.checkpoint())));
  return [ownership.fence, ends, calm];
}

/** In a cluster, a type that no silo hosts may only be restarting, so its events are not yet finished with. */
async function waitsForHost({ leftovers, channels, complaints }: Services): Promise<boolean> {
  for (const { name, readers } of channels.allDurable) {
    for (const reader of readers) {
      const [type] = (await leftovers.waitingIn(name, reader))[0] ?? [];
      if (type === undefined) continue;
      const message = `No silo hosts "${type}", so drain waits. If it has gone for good, remove its leftovers.`;
      complaints.heldUp(type, new MillraceError('UNKNOWN_GRAIN_TYPE', message));
      return true;
    }
  }
  return false;
}

/** Resolves once two passes in a row, over all silos, find the logs' ends unchanged and nothing left to do. */
export async function drain(services: Services, signal: AbortSignal): Promise<void> {
  const { cluster } = services;
  for (let before: string | undefined, failures = 0; ; ) {
    try {
      await abortable(signal, async () => cluster?.membership.round());
      const others =
        cluster?.others.map((member) => cluster.peers.ask(member, 'drain', undefined) as Promise<Finding>) ?? [];
      const findings = await abortable(signal, () => Promise.all([drainPass(services, signal), ...others]));
      const state = JSON.stringify(findings.map(([version, ends]) => [version, ends]));
      const calm = state === before && findings.every(([version, , calm]) => calm && version === findings[0][0]);
      before = state;
      if (!calm) continue;
      if (cluster === undefined || !(await abortable(signal, () => waitsForHost(services)))) return;
      await sleep(UNHOSTED_CHECK_MS, signal);
    } catch (error) {
      if (signal.aborted) throw aborted(signal);
      if (!PASSING.some((code) => hasCode(error, code))) throw error;
      before = undefined;
      await sleep(Math.min(500, recoveryDelayMs(++failures)), signal);
    }
  }
}
