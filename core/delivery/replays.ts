import { MillraceError, quote } from '../errors.ts';
import { effectsOf } from '../grains/grain-record.ts';
import type { GrainHost } from '../grains/host.ts';
import type { SendRequest } from '../grains/router.ts';
import { perform } from '../grains/task-turn.ts';
import type { Work } from '../grains/work.ts';
import { Envelope } from '../log/envelope.ts';
import type { Membership } from '../membership/membership.ts';
import type { Peers } from '../membership/peers.ts';
import type { Filters } from '../subscriptions/filters.ts';
import type { ImplicitRouter } from '../subscriptions/implicit.ts';
import type { ValueContext } from '../values/context.ts';
import type { Channels } from './channels.ts';
import type { DurableChannel } from './durable-channel.ts';
import type { Letter } from './letter.ts';
import { OUTBOX } from './letter.ts';
import type { LetterEffect, LetterStore } from './letter-store.ts';
import { noSuchLetter } from './letter-store.ts';
import type { Observers } from './observers.ts';
import { observersOf } from './observers.ts';

const holdsNoEvent = (): MillraceError =>
  new MillraceError(
    'NOT_SUPPORTED',
    'This letter holds no event that a subscriber could take. Publish a corrected one, and discard it.',
  );

export interface ReplayParts {
  readonly letters: LetterStore;
  readonly channels: Channels;
  readonly filters: Filters;
  readonly send: SendRequest;
  readonly membership: Pick<Membership, 'isHosted'>;
  /** Missing for a silo that runs alone. */
  readonly peers: Peers | undefined;
  readonly values: ValueContext;
}

/** Replays and discards dead letters, wherever their subscribers are. */
export class Replays {
  readonly #parts: ReplayParts;
  /** Those outside a grain, which have no turn to keep them apart. */
  readonly #replaying = new Set<string>();

  constructor(parts: ReplayParts) {
    this.#parts = parts;
  }

  async settle(id: string, replay: boolean): Promise<void> {
    const letter = await this.#parts.letters.get(id);
    const { type, subscription } = letter.subscriber;
    if (replay && (letter.lostFrom !== undefined || letter.entry.fault !== undefined)) throw holdsNoEvent();
    const key = letter.subscriber.key ?? (replay && type !== undefined ? await this.#reroute(letter) : undefined);
    if (subscription === OUTBOX && letter.partition < 0) {
      if (replay) await this.#send(letter);
    } else if (type !== undefined && key !== undefined) {
      // With no silo to run the grain, nothing can be replaying the letter there.
      if (replay || this.#parts.membership.isHosted(type))
        await this.#parts.send({ type, key }, { operation: 'settle-letter', payload: [id, replay] });
    } else if (replay) {
      await this.#replayOutside(letter);
    }
    // A grain's outbox does this too. Doing it here as well means that a list straight afterwards is right.
    await this.#parts.letters.remove(id);
  }

  /** It keeps its id and floor, so however often it is replayed, it counts once. */
  async #send({ provider, entry: { offset: _, timestamp: __, ...entry } }: Letter): Promise<void> {
    const { log } = this.#parts.channels.durable(provider);
    const floor = Math.min(entry.floor ?? 0, ...log.partitionsOf(entry).map(({ appender }) => appender.knownEnd));
    await log.append([{ ...entry, floor: log.layout.spansPartitions ? entry.floor : floor }]);
  }

  /** The grain of an event whose key function failed. It is stored, so that two replays cannot reach two grains. */
  async #reroute(letter: Letter): Promise<string | undefined> {
    const router = this.#routerOf(letter);
    if (router === undefined || letter.entry.key === '') throw holdsNoEvent();
    return this.#parts.letters.assign(letter.id, router.keyOf(letter.entry));
  }

  #routerOf({ provider, subscriber, entry }: Letter): ImplicitRouter | undefined {
    return this.#parts.channels
      .find(provider)
      ?.subscriptions.implicit.find(
        (each) =>
          each.type === subscriber.type && each.name === subscriber.subscription && each.covers(entry.namespace),
      );
  }

  /** A letter outlives its provider. If that has gone, it goes by the one on which the grain observes its stream now. */
  #channelOf({ provider, entry, subscriber }: Letter, observers: Observers): DurableChannel {
    const { channels } = this.#parts;
    const observes = ({ name }: DurableChannel): boolean => {
      try {
        return observers.observationFor(name, entry.namespace, subscriber.subscription) !== undefined;
      } catch {
        return false;
      }
    };
    return (channels.find(provider) === undefined && channels.allDurable.find(observes)) || channels.durable(provider);
  }

  /** Replays or discards a letter of a grain that is on this silo. */
  settleAt(host: GrainHost, id: string, replay: boolean): Promise<void> {
    const options = { activate: replay, title: 'The replay' };
    return perform(host, options, (turn) => this.#settleInTurn(turn, id, replay));
  }

  /** The letter's removal commits with what its handler changed, so however often it is replayed, it counts once. */
  async #settleInTurn(turn: Work, id: string, replay: boolean): Promise<void> {
    if (
      effectsOf<LetterEffect>(turn.ledger.record, 'remove-letter').some((effect) => 'id' in effect && effect.id === id)
    )
      throw noSuchLetter(id);
    const letter = await this.#parts.letters.get(id);
    turn.draft().stage<LetterEffect>([{ kind: 'remove-letter', id }]);
    const { host } = turn;
    if (!replay || host === undefined) return;
    const channel = this.#channelOf(letter, observersOf(host));
    const event = await this.#reopen(letter, channel);
    if (event === undefined || turn.host === undefined) return;
    const { subscription } = letter.subscriber;
    const observation = observersOf(host).observationFor(channel.name, letter.entry.namespace, subscription);
    turn.timeoutMs = observation.timeoutMs;
    turn.context = event.context;
    await observation.deliver([event], 0, 1, subscription, letter.attempts + 1, host);
  }

  async #replayOutside({ id, subscriber }: Letter): Promise<void> {
    const { peers } = this.#parts;
    if (await this.replayHere(id)) return;
    for (const member of peers?.members ?? []) if (await peers?.ask(member, 'replay', id)) return;
    throw new MillraceError(
      'NOT_FOUND',
      `The subscription ${quote(subscriber.subscription)} has no handler to replay to.`,
    );
  }

  /** Gives false if the letter's subscriber, which is outside any grain, does not listen on this silo. */
  async replayHere(id: string): Promise<boolean> {
    const letter = await this.#parts.letters.get(id);
    const { handle, subscription } = letter.subscriber;
    const listening = [...this.#parts.channels.get(letter.provider).subscriptions.outside.of(letter.entry)];
    const target = listening.find(
      (each) => (handle ?? each.id) === each.id && each.name === subscription && !each.pulled,
    );
    if (target === undefined) return false;
    if (this.#replaying.has(id)) throw noSuchLetter(id);
    this.#replaying.add(id);
    try {
      const event = await this.#reopen(
        await this.#parts.letters.get(id),
        this.#parts.channels.durable(letter.provider),
      );
      if (event !== undefined)
        await target.observation.deliver([event], 0, 1, target.name, letter.attempts + 1, this.#parts.values);
      await this.#parts.letters.remove(id);
      return true;
    } finally {
      this.#replaying.delete(id);
    }
  }

  /** The letter's event, unless the filter that threw on it now turns it down. */
  async #reopen(letter: Letter, channel: DurableChannel): Promise<Envelope | undefined> {
    const event = new Envelope(letter.entry, channel.log.originOf(letter.partition));
    await event.decode();
    // An implicit subscription's filter is in the code, where the fix may have changed or removed it.
    const router = letter.filter === undefined ? undefined : this.#routerOf(letter);
    const filter = router === undefined ? this.#parts.filters.restore(letter.filter) : router.filter;
    const passed = filter === undefined ? event : filter.apply(event);
    if (passed?.fault !== undefined) throw passed.fault.error;
    return passed;
  }
}
