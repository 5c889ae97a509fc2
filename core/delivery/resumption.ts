import type { Loss } from '../history/loss.ts';
import type { LogIdentity } from '../log/log-identity.ts';
import type { Partition } from '../log/partition.ts';
import type { Records } from '../storage/records.ts';
import type { ImplicitRouter } from '../subscriptions/implicit.ts';
import { KeyRoutes } from '../subscriptions/key-routes.ts';
import { type Checkpoint, type CheckpointSlot, lowestOffset } from './checkpoint.ts';
import { seemsRemapped } from './remapping.ts';
import { oneMoreDeath } from './suspects.ts';

/** A track that is being taken up. */
export interface Claim {
  readonly records: Records;
  readonly key: string;
  readonly routesPrefix: string;
  readonly fence: number;
  readonly partition: Partition;
  readonly identity: Pick<LogIdentity, 'unchecked' | 'noteUpgrade'>;
  /** The silo has only just held the log to all its checkpoints. */
  readonly starting: boolean;
  /** Missing for the explicit subscriptions' track. */
  readonly router: ImplicitRouter | undefined;
  firstOffset(): Promise<number>;
  /** The cursor that one of an implicit subscription's grains has stored for the partition, or 0. */
  cursorOf(grain: string): Promise<number>;
  onCut(end: number, reached: number): Promise<void>;
  onLoss(loss: Loss): Promise<void>;
}

/** Where a track goes on from. */
export interface Resumption {
  readonly slot: CheckpointSlot;
  readonly routes: KeyRoutes | undefined;
  /** Where the partition ended. */
  readonly end: number;
  /** Its last reader never closed it. */
  readonly died: boolean;
}

/** Shuts out a track's last reader, and squares its checkpoint with all that has changed since: the log and the code. */
export async function resume(claim: Claim): Promise<Resumption> {
  const { records, key, fence, partition, identity, router } = claim;
  const isNew = (await records.read(key)) === undefined;
  const offset = isNew ? await claim.firstOffset() : 0;
  const first = { offset, marks: [], dealtTo: offset, routed: router?.mapsKeys === true };
  // Writing it back under our fence shuts out its last reader, whatever that one still believes.
  const found = (await records.update<Checkpoint>(key, (stored) => stored ?? first, fence)) as Checkpoint;
  const { end } = await partition.bounds();
  const { epoch } = partition.lineage;
  const survivor = await afterAnyCut(claim, found, end);
  if (!isNew && found.epoch === undefined && epoch !== undefined)
    await identity.noteUpgrade(partition.number, [epoch, end]);
  const position = found.routed === undefined && router ? await afterUpgrade(claim, router, survivor) : survivor;
  const died = found.open === true;
  const dealtTo = Math.max(position.dealtTo ?? position.offset, died ? end : 0);
  const readers = (found.readers ?? 0) + 1;
  const routes = router && (await routesOf(claim, router, { ...position, dealtTo, readers }));
  const stuck = [...position.marks, ...(position.offset < end ? [[null, position.offset] as const] : [])];
  const saved: Checkpoint = {
    offset: position.offset,
    marks: position.marks,
    dealtTo,
    routed: routes !== undefined,
    ...(routes && { readers }),
    open: true,
    ...(epoch !== undefined && { epoch }),
    ...(position.witness && { witness: position.witness }),
    ...(died && stuck.length > 0 && { deaths: oneMoreDeath(found, stuck) }),
    ...(position.trials && { trials: position.trials }),
  };
  await records.update<Checkpoint>(key, () => saved, fence);
  return { slot: { records, key, fence, saved }, routes, end, died };
}

async function afterAnyCut(claim: Claim, found: Checkpoint, end: number): Promise<Checkpoint> {
  const { partition, identity, starting, onCut } = claim;
  const { number, lineage } = partition;
  const unchecked = identity.unchecked.get(number);
  if (unchecked !== undefined) await partition.verify(unchecked);
  identity.unchecked.delete(number);
  const survives = await lineage.survivingEnd(found.epoch);
  if (survives === undefined) {
    // A log loses nothing within an epoch. Any other may have been cut, and have grown again, since the start looked.
    const vouchedFor = starting || (found.epoch !== undefined && found.epoch === lineage.epoch);
    if (found.offset > end || (found.witness !== undefined && !vouchedFor)) await partition.verify(found);
    return found;
  }
  const reached = Math.max(found.offset, (found.witness?.[0] ?? -1) + 1);
  if (survives >= reached) return found;
  await onCut(survives, reached);
  const offset = Math.min(found.offset, survives);
  return { offset, marks: found.marks.filter((mark) => mark[1] < offset), dealtTo: survives, routed: found.routed };
}

/** If the `key` function is not the one that release 0.1.0 dealt by, the track goes back to its earliest mark. */
async function afterUpgrade(claim: Claim, router: ImplicitRouter, found: Checkpoint): Promise<Checkpoint> {
  const { partition, cursorOf, onLoss } = claim;
  if (!(await seemsRemapped({ partition, router, cursorOf }, found))) return found;
  const from = lowestOffset(found);
  const message = `The key function of "${router.type}" seems to have changed while release 0.1.0 had events under way. Offsets ${from} to ${found.offset - 1} of partition ${partition.number} are dealt again, and an event there may count under both its old key and its new one.`;
  await onLoss({ name: `remapped ${router.id}`, message, partition: partition.number, offset: from });
  return { ...found, offset: from, marks: [], dealtTo: from };
}

async function routesOf(
  { records, routesPrefix }: Claim,
  router: ImplicitRouter,
  checkpoint: Checkpoint & { readonly dealtTo: number; readonly readers: number },
): Promise<KeyRoutes | undefined> {
  const { routed, dealtTo, readers } = checkpoint;
  if (!routed && !router.mapsKeys) return undefined;
  const underWay = lowestOffset(checkpoint) < dealtTo;
  const routes = new KeyRoutes(router, records, routesPrefix, [readers, dealtTo]);
  if (routed && underWay) await routes.load();
  if (routed && underWay && (router.mapsKeys || routes.differs)) return routes;
  // What is there is of no more use, or from before a rollback to a release that did not keep it up.
  await records.removeAll(routesPrefix);
  if (routed === false && underWay) await routes.beginMapping();
  return router.mapsKeys ? routes : undefined;
}
