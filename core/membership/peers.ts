import { MillraceError } from '../errors.ts';
import { allFinished, Condition, ignore, recoveryDelayMs, sleep } from '../waiting.ts';
import type { Connection } from '../wire/connection.ts';
import { protocolError } from '../wire/frames.ts';
import { Link } from '../wire/link.ts';
import type { Security } from '../wire/sockets.ts';
import type { Membership } from './membership.ts';
import type { Member } from './table.ts';

/** With the wait before standing down, this is longer than it takes to evict a member that is simply dead. */
const UNREACHABLE_AFTER_MS = 3000;
const DOUBT_AFTER_SILENT_PINGS = 2;

/** This silo's connections to the other members. It asks over these, and answers over theirs. */
export class Peers {
  /** Notified when a connection opens or ends, or the members change. */
  readonly changed = new Condition();
  readonly #security: Security;
  readonly #membership: Pick<Membership, 'others' | 'catchUp'>;
  readonly #closed: AbortSignal;
  readonly #links = new Map<
    string,
    { readonly member: Member; readonly link: Link; troubledSince: number | undefined }
  >();

  constructor(security: Security, membership: Pick<Membership, 'others' | 'catchUp'>, closed: AbortSignal) {
    this.#security = security;
    this.#membership = membership;
    this.#closed = closed;
  }

  get members(): Member[] {
    return this.#membership.others;
  }

  /** Dials new members, and hangs up on those that have gone, which fails what was waiting for them. */
  follow(others: readonly Member[]): void {
    for (const [id, { link }] of this.#links) {
      if (others.some((member) => member.id === id)) continue;
      link.close('the silo is no longer a member of the cluster');
      this.#links.delete(id);
    }
    for (const member of others) {
      if (member.address === undefined || this.#links.has(member.id)) continue;
      const serve = () => (): never => {
        throw protocolError('Requests go over the asking silo’s own connection.');
      };
      const link = new Link(member.address, {
        security: this.#security,
        role: 'silo',
        serve,
        changed: () => this.changed.notifyAll(),
      });
      this.#links.set(member.id, { member, link, troubledSince: undefined });
    }
    this.changed.notifyAll();
  }

  linkTo(member: Member): Link | undefined {
    return this.#links.get(member.id)?.link;
  }

  /** Rejects with `SILO_UNAVAILABLE`, having sent nothing, if there is no connection. */
  async ask(member: Member, operation: string, payload: unknown): Promise<unknown> {
    return (await this.connectionTo(member)).request(operation, payload);
  }

  /** Waits for a first attempt that is under way, and for no later one. */
  async connectionTo(member: Member): Promise<Connection> {
    for (let link = this.linkTo(member); ; link = this.linkTo(member)) {
      if (link?.connection !== undefined) return link.connection;
      if (link === undefined || link.error !== undefined) {
        throw new MillraceError('SILO_UNAVAILABLE', `The silo at ${member.address} cannot be reached.`, {
          cause: link?.error,
        });
      }
      await this.changed.wait();
    }
  }

  /** Asks all that have the provider, in a table that is read after this call, until each has answered or is gone. */
  async tellAll(provider: string, operation: string, payload: unknown): Promise<void> {
    await this.#membership.catchUp();
    const tell = async (member: Member): Promise<void> => {
      for (let failures = 1; this.members.some(({ id }) => id === member.id); failures++) {
        this.#closed.throwIfAborted();
        if (await this.ask(member, operation, payload).then(() => true, ignore)) return;
        await sleep(Math.min(200, recoveryDelayMs(failures)));
      }
    };
    await allFinished(
      this.members.filter(({ providers, leaving }) => providers.includes(provider) && !leaving).map(tell),
    );
  }

  /** Has every member run a round now, instead of at its next heartbeat. It only saves time, so it may fail. */
  poke(): void {
    for (const { member } of this.#links.values()) this.ask(member, 'poke', undefined).catch(ignore);
  }

  unreachable(): string[] {
    const now = performance.now();
    const ids: string[] = [];
    for (const [id, peer] of this.#links) {
      const troubled = (peer.link.connection?.silentPings ?? Number.POSITIVE_INFINITY) > DOUBT_AFTER_SILENT_PINGS;
      peer.troubledSince = troubled ? (peer.troubledSince ?? now) : undefined;
      if (now - (peer.troubledSince ?? now) >= UNREACHABLE_AFTER_MS) ids.push(id);
    }
    return ids;
  }
}
