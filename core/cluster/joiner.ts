import { MillraceError, messageOf } from '../errors.ts';
import type { Member } from '../membership/table.ts';
import { oddOneOut } from '../membership/watch.ts';
import { allFinished, ignore, recoveryDelayMs, sleep, until } from '../waiting.ts';
import type { Cluster } from './cluster.ts';
import { meetMembers } from './joining.ts';

/** Complaints about one broken silo come in one by one, and the first alone may point at the wrong end of its link. */
const STAND_DOWN_AFTER_MS = 1500;
const MAX_STAND_DOWN_MS = 5000;

/** Gets a silo its place in the cluster, and a new one whenever it has been evicted or has had to stand down. */
export class Joiner {
  /** The silo is a member, has the whole pub/sub store in memory, and hears of every change to it. */
  taken = false;
  readonly #cluster: Cluster;
  readonly #newMember: () => Member;
  readonly #onLost: () => void;
  #rejoining = false;
  #oddSince: number | undefined;

  constructor(cluster: Cluster, newMember: () => Member, onLost: () => void) {
    this.#cluster = cluster;
    this.#newMember = newMember;
    this.#onLost = onLost;
  }

  async take(signal: AbortSignal): Promise<void> {
    const cluster = this.#cluster;
    const { membership, services } = cluster;
    if (!membership.joined) {
      const self = this.#newMember();
      await meetMembers(cluster, self, signal);
      await membership.join(self, false);
    }
    cluster.progressed();
    // A subscription that is stored after this scan begins is announced to this silo, since it is a member by then.
    await allFinished(services.channels.all.map((channel) => channel.explicit.load()));
    this.taken = membership.joined;
  }

  /** Stands down if the latest heartbeats have said for a while that this silo is the one that others cannot reach. */
  checkLinks(): void {
    const { membership, staying, services } = this.#cluster;
    const now = performance.now();
    const odd = staying && oddOneOut(membership.table, membership.beats) === membership.assignment.id;
    this.#oddSince = odd ? (this.#oddSince ?? now) : undefined;
    if (now - (this.#oddSince ?? now) < STAND_DOWN_AFTER_MS) return;
    this.#oddSince = undefined;
    services.logger.warn({}, 'This silo and others cannot reach each other, so it stands down until they can.');
    void this.#rejoin(true);
  }

  evicted(): void {
    const { closed, logger } = this.#cluster.services;
    if (closed.aborted) return;
    logger.warn({}, 'This silo was silent for too long and has been evicted. It drops its grains, and joins again.');
    this.#dropEverything();
    void this.#rejoin(false);
  }

  #dropEverything(): void {
    const { directory, handover, services } = this.#cluster;
    const message = 'The silo has lost its place in the cluster, so what it was running may or may not have committed.';
    const error = new MillraceError('SILO_LOST', message);
    this.taken = false;
    directory.clear();
    handover.abandon();
    for (const host of [...services.residency.hosts()]) host.abandon(error);
    this.#onLost();
  }

  async #rejoin(standDown: boolean): Promise<void> {
    if (this.#rejoining) return;
    this.#rejoining = true;
    const { membership, handover, services } = this.#cluster;
    const { stopping, logger } = services;
    if (standDown) {
      await membership.announceLeaving().catch(ignore);
      await until(() => !handover.busy, AbortSignal.timeout(MAX_STAND_DOWN_MS)).catch(ignore);
      const leaving = membership.leave().catch(ignore);
      this.#dropEverything();
      await leaving;
    }
    for (let failures = 1; !stopping.aborted && !this.taken; failures++) {
      await this.take(stopping).catch(async (error: unknown) => {
        if (failures % 10 === 1 && !stopping.aborted)
          logger.warn({ error: messageOf(error) }, 'This silo cannot join the cluster yet.');
        await sleep(recoveryDelayMs(failures), stopping);
      });
    }
    this.#rejoining = false;
  }
}
