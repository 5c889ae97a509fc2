import { hasCode, MillraceError } from '../errors.ts';
import { abortable, aborted, allFinished, recoveryDelayMs, sleep, until } from '../waiting.ts';
import type { Assembly } from './assembly.ts';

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
export async function drainPass(silo: Assembly, signal: AbortSignal): Promise<Finding> {
  const { foundation, cluster, clockCorrection } = silo;
  const { scheduler, sweeper } = silo.kernel;
  const { channels } = silo.streams;
  const durable = channels.allDurable;
  const settled = (): boolean =>
    !sweeper.busy &&
    !clockCorrection.busy &&
    channels.all.every((channel) => channel.settled) &&
    scheduler.idle &&
    (cluster?.settled ?? true);
  const failure = (): MillraceError | undefined => durable.find(({ log }) => log.failure)?.log.failure;

  let calm = settled();
  const ends = await abortable(signal, () => Promise.all(durable.map((channel) => channel.log.gather(signal))));
  const done = (): boolean => durable.every((channel, index) => channel.hasHandled(ends[index] ?? [])) && settled();
  calm &&= done();
  const finished = (): boolean => {
    foundation.stores.hurry();
    return failure() !== undefined || done();
  };
  await until(finished, signal);
  if (failure() !== undefined) throw failure();
  await abortable(signal, () => allFinished(durable.map((channel) => channel.checkpoint())));
  return [foundation.membership.fence, ends, calm];
}

/** In a cluster, a type that no silo hosts may only be restarting, so its events are not yet finished with. */
async function waitsForHost({ leftovers, streams: { channels, complaints } }: Assembly): Promise<boolean> {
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
export async function drain(silo: Assembly, signal: AbortSignal): Promise<void> {
  const { membership, peers } = silo.foundation;
  for (let before: string | undefined, failures = 0; ; ) {
    try {
      await abortable(signal, async () => peers && membership.round());
      const others = peers?.members.map((member) => peers.ask(member, 'drain', undefined) as Promise<Finding>) ?? [];
      const findings = await abortable(signal, () => Promise.all([drainPass(silo, signal), ...others]));
      const state = JSON.stringify(findings.map(([version, ends]) => [version, ends]));
      const calm = state === before && findings.every(([version, , calm]) => calm && version === findings[0][0]);
      before = state;
      if (!calm) continue;
      if (peers === undefined || !(await abortable(signal, () => waitsForHost(silo)))) return;
      await sleep(UNHOSTED_CHECK_MS, signal);
    } catch (error) {
      if (signal.aborted) throw aborted(signal);
      if (!PASSING.some((code) => hasCode(error, code))) throw error;
      before = undefined;
      await sleep(Math.min(500, recoveryDelayMs(++failures)), signal);
    }
  }
}
