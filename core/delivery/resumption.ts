import type { Loss } from '../history/loss.ts';
import type { Partition } from '../log/partition.ts';
import type { Records } from '../storage/records.ts';
import type { ImplicitRouter } from '../subscriptions/implicit.ts';
import { KeyRoutes } from '../subscriptions/key-routes.ts';
import { type Checkpoint, type CheckpointSlot, lowestOffset } from './checkpoint.ts';
import { oneMoreDeath } from './suspects.ts';

const MAX_MARKS_CHECKED = 32;

/** A track that is being taken up. */
export interface Claim {
  readonly records: Records;
  readonly key: string;
  readonly routesPrefix: string;
  readonly fence: number;
  readonly partition: Partition;
  /** Missing for the explicit subscriptions' track. */
  readonly router: ImplicitRouter | undefined;
  firstOffset(): Promise<number>;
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
  const { records, key, fence, partition, router } = claim;
  const offset = (await records.read(key)) === undefined ? await claim.firstOffset() : 0;
  const first = { offset, marks: [], dealtTo: offset, routed: router?.mapsKeys === true };
  // Writing it back under our fence shuts out its last reader, whatever that one still believes.
  const found = (await records.update<Checkpoint>(key, (stored) => stored ?? first, fence)) as Checkpoint;
  const { end } = await partition.bounds();
  const { epoch } = partition.lineage;
  const survivor = await afterAnyCut(claim, found, end);
  const position = found.routed === undefined && router?.mapsKeys ? await afterUpgrade(claim, survivor) : survivor;
  const died = found.open === true;
  const dealtTo = Math.max(position.dealtTo ?? position.offset, died ? end : 0);
  const routes = router && (await routesOf(claim, router, { ...position, dealtTo }));
  const stuck = [...position.marks, ...(position.offset < end ? [[null, position.offset] as const] : [])];
  const saved: Checkpoint = {
    offset: position.offset,
    marks: position.marks,
    dealtTo,
    routed: routes !== undefined,
    open: true,
    ...(epoch !== undefined && { epoch }),
    ...(position.witness && { witness: position.witness }),
    ...(died && stuck.length > 0 && { deaths: oneMoreDeath(found, stuck) }),
    ...(position.trials && { trials: position.trials }),
  };
  await records.update<Checkpoint>(key, () => saved, fence);
  return { slot: { records, key, fence, saved }, routes, end, died };
}

async function afterAnyCut({ partition, onCut }: Claim, found: Checkpoint, end: number): Promise<Checkpoint> {
  const survives = await partition.lineage.survivingEnd(found.epoch);
  if (survives === undefined) {
    if (found.offset > end) await partition.verify(found);
    return found;
  }
  const reached = Math.max(found.offset, (found.witness?.[0] ?? -1) + 1);
  if (survives >= reached) return found;
  await onCut(survives, reached);
  const offset = Math.min(found.offset, survives);
  return { offset, marks: found.marks.filter((mark) => mark[1] < offset), dealtTo: survives, routed: found.routed };
}

/**
 * Release 0.1.0 stored no routes. If the function has changed with the upgrade, its marks name grains that would get
 * nothing, so the track goes back to the earliest of them.
 */
async function afterUpgrade({ partition, router, onLoss }: Claim, found: Checkpoint): Promise<Checkpoint> {
  const { start } = await partition.bounds();
  for (const [lane, offset] of found.marks.slice(0, MAX_MARKS_CHECKED)) {
    const event = offset < start ? undefined : (await partition.read(offset, { limit: 1 })).events[0];
    let key = lane;
    if (event?.entry.offset === offset)
      router?.route(event, (_, routed) => {
        key = routed;
      });
    if (key === lane) continue;
    const from = lowestOffset(found);
    const message = `The key function of "${router?.type}" seems to have changed while release 0.1.0 had events under way. Offsets ${from} to ${found.offset - 1} of partition ${partition.number} are dealt again, and an event there may count under both its old key and its new one.`;
    await onLoss({ name: `remapped ${router?.id}`, message, partition: partition.number, offset: from });
    return { ...found, offset: from, marks: [], dealtTo: from };
  }
  return found;
}

async function routesOf(
  { records, routesPrefix }: Claim,
  router: ImplicitRouter,
  checkpoint: Checkpoint & { readonly dealtTo: number },
): Promise<KeyRoutes | undefined> {
  const { routed, dealtTo } = checkpoint;
  if (!routed && !router.mapsKeys) return undefined;
  const underWay = lowestOffset(checkpoint) < dealtTo;
  const routes = new KeyRoutes(router, records, routesPrefix, dealtTo);
  if (routed && underWay) await routes.load();
  if (routed && underWay && (router.mapsKeys || routes.differs)) return routes;
  // What is there is of no more use, or from before a rollback to a release that did not keep it up.
  await records.removeAll(routesPrefix);
  if (routed === false && underWay) await routes.beginMapping();
  return router.mapsKeys ? routes : undefined;
}
