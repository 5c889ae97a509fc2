import { randomUUID } from 'node:crypto';
import type { Stream } from 'millrace';
import type { Limits } from './limits.ts';
import { keyOf } from './message.ts';
import { Throttle } from './pacing.ts';
import { encode, type Peer } from './peer.ts';
import type { PresenceReport } from './streams.ts';

const SHOWN_USERS = 50;
const SHOWN_TYPISTS = 4;
const MIN_PAUSE_MS = 200;
/** The pause grows with the room, so that presence costs a room at most 2,000 frames a second at any size. */
const PAUSE_PER_SOCKET_MS = 0.5;
const SILENT_TURNS = 3;

const distinct = (names: readonly string[]): string[] => [
  ...new Map(names.map((name) => [keyOf(name), name])).values(),
];

/**
 * Who is in a room, and who is typing. Each process reports its own sockets on a simple stream, and adds up the
 * reports that it hears. Nothing is stored: a dead process stops reporting, and its users fade away.
 */
export class Presence {
  readonly #source = randomUUID();
  readonly #stream: Stream<PresenceReport>;
  readonly #limits: Limits;
  readonly #onError: (error: unknown) => void;
  readonly #peers = new Set<Peer>();
  readonly #typists = new Map<Peer, NodeJS.Timeout>();
  readonly #reports = new Map<string, { report: PresenceReport; silentTurns: number }>();
  readonly #pauseMs = (): number => Math.max(MIN_PAUSE_MS, this.#peers.size * PAUSE_PER_SOCKET_MS);
  readonly #reporting = new Throttle(() => this.#report(), this.#pauseMs);
  readonly #showing = new Throttle(() => this.#show(), this.#pauseMs);
  #heartbeat: NodeJS.Timeout | undefined;
  #shown: Buffer | undefined;

  constructor(stream: Stream<PresenceReport>, limits: Limits, onError: (error: unknown) => void) {
    this.#stream = stream;
    this.#limits = limits;
    this.#onError = onError;
  }

  async open(signal: AbortSignal): Promise<void> {
    this.#heartbeat = setInterval(() => this.#beat(), this.#limits.presenceMs);
    await this.#stream.subscribe((report) => this.#hear(report), { signal });
  }

  /** Call it once every peer has been removed: its last report tells the others that nobody is left. */
  close(): void {
    clearInterval(this.#heartbeat);
    this.#reporting.stop();
    this.#showing.stop();
    this.#report();
  }

  add(peer: Peer): void {
    this.#peers.add(peer);
    if (this.#shown !== undefined) peer.send(this.#shown);
    this.#reporting.request();
  }

  remove(peer: Peer): void {
    this.setTyping(peer, false);
    if (this.#peers.delete(peer)) this.#reporting.request();
  }

  setTyping(peer: Peer, isTyping: boolean): void {
    const timer = this.#typists.get(peer);
    if (isTyping === (timer !== undefined)) {
      timer?.refresh();
      return;
    }
    clearTimeout(timer);
    const expire = (): void => this.setTyping(peer, false);
    if (isTyping) this.#typists.set(peer, setTimeout(expire, this.#limits.typingMs));
    else this.#typists.delete(peer);
    this.#reporting.request();
  }

  #report(): void {
    const names = (peers: Iterable<Peer>): string[] => Array.from(peers, ({ name }) => name);
    const report = { source: this.#source, users: names(this.#peers), typing: names(this.#typists.keys()) };
    this.#stream.next(report).catch(this.#onError);
  }

  #hear(report: PresenceReport): void {
    const { source, users } = report;
    // A process that has just opened the room should not have to wait for our next heartbeat.
    if (source !== this.#source && !this.#reports.has(source)) this.#reporting.request();
    if (users.length === 0) this.#reports.delete(source);
    else this.#reports.set(source, { report, silentTurns: 0 });
    this.#showing.request();
  }

  #beat(): void {
    for (const [source, heard] of this.#reports) {
      if (source !== this.#source && ++heard.silentTurns > SILENT_TURNS) this.#reports.delete(source);
    }
    this.#reporting.request();
  }

  /** One frame of bounded size for the whole room, and none if nothing has changed. */
  #show(): void {
    const reports = Array.from(this.#reports.values(), ({ report }) => report);
    const users = distinct(reports.flatMap((report) => report.users)).sort();
    const typing = distinct(reports.flatMap((report) => report.typing));
    const frame = encode({
      type: 'presence',
      count: users.length,
      users: users.slice(0, SHOWN_USERS),
      typingCount: typing.length,
      typing: typing.slice(0, SHOWN_TYPISTS),
    });
    if (this.#shown?.equals(frame)) return;
    this.#shown = frame;
    for (const peer of this.#peers) peer.send(frame);
  }
}
