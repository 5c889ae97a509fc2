import { messageOf } from '../errors.ts';
import type { Lifetime } from '../lifetime.ts';
import type { Heartbeat } from '../membership/heartbeat.ts';
import type { Membership } from '../membership/membership.ts';
import type { Peers } from '../membership/peers.ts';
import type { Member } from '../membership/table.ts';
import { oddOneOut } from '../membership/watch.ts';
import type { Logger } from '../ports/logger.ts';
import { ignore, recoveryDelayMs, sleep, until } from '../waiting.ts';
import { meetMembers } from './joining.ts';

/** Complaints about one broken silo come in one by one, and the first alone may point at the wrong end of its link. */
const STAND_DOWN_AFTER_MS = 1500;
const MAX_STAND_DOWN_MS = 5000;

export interface JoinerParts {
  readonly membership: Membership;
  readonly heartbeat: Heartbeat;
  readonly peers: Peers;
  readonly lifetime: Lifetime;
  readonly logger: Logger;
}

/** What a silo does as it gains and loses its place. */
export interface Joining {
  /** This silo as a new member. */
  newMember(): Member;
  /** Runs once it is a member. */
  load(): Promise<void>;
  /** It is still finishing with something that has moved. */
  isHandingOver(): boolean;
  /** Forgets all that it ran and held, without storing any of it. */
  dropEverything(): void;
}

/** Gets a silo its place in the cluster, and a new one whenever it has been evicted or has had to stand down. */
export class Joiner {
  /** The silo is a member, has the whole pub/sub store in memory, and hears of every change to it. */
  taken = false;

  readonly #parts: JoinerParts;
  readonly #silo: Joining;
  #rejoining = false;
  #oddSince: number | undefined;

  constructor(parts: JoinerParts, silo: Joining) {
    this.#parts = parts;
    this.#silo = silo;
  }

  async take(signal: AbortSignal): Promise<void> {
    const { membership, heartbeat, peers } = this.#parts;
    if (!membership.joined) {
      const self = this.#silo.newMember();
      await meetMembers(membership, peers, self, signal);
      await membership.join(self, false);
    }
    heartbeat.progressed();
    await this.#silo.load();
    this.taken = membership.joined;
  }

  /** Stands down if the latest heartbeats have said for a while that this silo is the one that others cannot reach. */
  checkLinks(): void {
    const { membership, logger } = this.#parts;
    const staying = membership.assignment.self?.leaving === false;
    const now = performance.now();
    const odd = staying && oddOneOut(membership.table, membership.beats) === membership.assignment.id;
    this.#oddSince = odd ? (this.#oddSince ?? now) : undefined;
    if (now - (this.#oddSince ?? now) < STAND_DOWN_AFTER_MS) return;
    this.#oddSince = undefined;
    logger.warn({}, 'This silo and others cannot reach each other, so it stands down until they can.');
    void this.#rejoin(true);
  }

  evicted(): void {
    const { lifetime, logger } = this.#parts;
    if (lifetime.isClosed) return;
    logger.warn({}, 'This silo was silent for too long and has been evicted. It drops its grains, and joins again.');
    this.#dropEverything();
    void this.#rejoin(false);
  }

  #dropEverything(): void {
    this.taken = false;
    this.#silo.dropEverything();
  }

  async #rejoin(standDown: boolean): Promise<void> {
    if (this.#rejoining) return;
    this.#rejoining = true;
    const { membership, lifetime, logger } = this.#parts;
    const { stopping } = lifetime;
    if (standDown) {
      await membership.announceLeaving().catch(ignore);
      await until(() => !this.#silo.isHandingOver(), AbortSignal.timeout(MAX_STAND_DOWN_MS)).catch(ignore);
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
