import { isUtf8 } from 'node:buffer';
import { createHash, randomUUID } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { MillraceError, type Silo } from 'millrace';
import { connect, type IPublishPacket, type MqttClient } from 'mqtt';
import matches from 'mqtt-match';
import { printable, quoted } from '../../shared/terminal.ts';
import { FleetNews, type Reading, Readings } from '../grains/streams.ts';
import { LIMITS } from '../limits.ts';
import { parseObject } from '../read/json-record.ts';
import { TOO_LONG } from '../read/row.ts';
import type { MqttOptions } from './flags.ts';
import { deviceKey, readingOf } from './intake.ts';

const RETRY_MS = 500;
const GOODBYE_MS = 2_000;
/** A device that sends nothing but nonsense must not fill the terminal. */
const NOTE_PAUSE_MS = 1_000;

/** Messages that wait for the log. A broker holds QoS 1 to a window of its own, but not QoS 0. */
const MAX_IN_HAND = 100;
/** A character takes three bytes at most. */
const MAX_PAYLOAD_BYTES = 3 * LIMITS.rowCharacters;

/** An error from `handleMessage` makes mqtt.js go on to the next packet without sending its own PUBACK. */
const NOT_YET = new Error('The message is acknowledged once it is durable.');

const puback = (id: number): Buffer => Buffer.of(0x40, 2, id >> 8, id & 0xff);

/** The levels of a topic that the filter's wildcards stand for, or all of it if there are none. */
export function deviceOf(topic: string, subscription: string): string {
  // The prefix of a shared subscription is no part of its topics. `$queue` is EMQX's shorthand for one.
  const filter = subscription.replace(/^\$(share\/[^/]+|queue)\//, '');
  // A session keeps the subscriptions of earlier runs, whose topics need not fit this filter.
  if (!matches(filter, topic)) return topic;
  const wanted = filter.split('/');
  const rest = wanted.at(-1) === '#' ? wanted.length - 1 : Infinity;
  const wild = topic.split('/').filter((_, index) => index >= rest || wanted[index] === '+');
  return wild.join('/') || topic;
}

/**
 * Takes readings from a broker, which keeps each in our session until the log has it. mqtt.js reads no further until it
 * has acknowledged a message, which would cost a flush for each, so the acknowledgements are written here instead.
 */
export class MqttIntake {
  readonly #silo: Pick<Silo, 'stream'>;
  readonly #options: MqttOptions;
  readonly #say: (message: string) => void;
  readonly #client: MqttClient;
  readonly #closing = new AbortController();
  /** By packet number, the messages that we have sent no acknowledgement for. */
  readonly #owed = new Map<number, { digest: string; storing: Promise<boolean> }>();
  #acknowledged = Promise.resolve(true);
  #inHand = 0;
  #subscribed = false;
  #lastTrouble: string | undefined;
  #quietUntil = 0;

  constructor(silo: Pick<Silo, 'stream'>, options: MqttOptions, say: (message: string) => void) {
    this.#silo = silo;
    this.#options = options;
    this.#say = say;
    const { url, clientId } = options;
    this.#client = connect(url, { clientId, clean: false, resubscribe: false, reconnectOnConnackError: true });
    this.#client.handleMessage = (packet, done) => this.#take(packet, () => done(NOT_YET));
    this.#client.on('connect', ({ sessionPresent }) => {
      if (!sessionPresent) this.#owed.clear();
      this.#subscribe();
    });
    this.#client.on('error', (error) => this.#trouble(error.message || String(Reflect.get(error, 'code'))));
    this.#client.on('close', () => {
      this.#subscribed = false;
    });
    this.#client.on('offline', () => this.#trouble('the broker is out of reach'));
  }

  /** Whether the broker is connected, and has granted the subscription. */
  get subscribed(): boolean {
    return this.#subscribed;
  }

  /** Finishes the messages in hand. The rest wait in the session. */
  async close(): Promise<void> {
    this.#closing.abort();
    const impatience = () => delay(GOODBYE_MS, undefined, { ref: false });
    await Promise.race([this.#acknowledged, impatience()]);
    await Promise.race([this.#client.endAsync(!this.#client.connected), impatience()]);
    this.#client.stream.destroy();
  }

  #subscribe(): void {
    const { url, topic } = this.#options;
    this.#client.subscribe(topic, { qos: 1 }, (error, granted) => {
      if (error) return this.#trouble(`subscribing to ${quoted(topic)} failed: ${error.message}`);
      this.#subscribed = true;
      this.#lastTrouble = undefined;
      this.#say(`MQTT: taking ${quoted(topic)} from ${new URL(url).host}.`);
      if (granted?.[0]?.qos === 0) this.#say('MQTT: the broker allows only QoS 0, so a crash will lose readings.');
    });
  }

  #take(packet: IPublishPacket, goOn: () => void): void {
    // A packet's number means nothing on a later connection, so its acknowledgement goes to this one or nowhere.
    const link = this.#client.stream;
    if (link.destroyed || this.#closing.signal.aborted) {
      goOn();
      return;
    }
    // Only this is kept while the message waits, since its payload may be huge.
    const number = packet.qos === 1 ? packet.messageId : undefined;
    // A broker marks as retained only the old copy that it sends to each new subscription.
    const storing = packet.retain || this.#storeOnce(packet, number);
    // MQTT wants acknowledgements in the order of the messages.
    this.#acknowledged = Promise.all([storing, this.#acknowledged]).then(([isStored, isInTurn]) => {
      this.#inHand--;
      if (isStored && isInTurn && number !== undefined && link.writable) {
        this.#owed.delete(number);
        link.write(puback(number));
      }
      return isStored && isInTurn;
    });
    if (++this.#inHand < MAX_IN_HAND) goOn();
    else void this.#acknowledged.then(goOn);
  }

  /** A broker cannot reuse a packet's number before we acknowledge it, so until then a repeat of it is known. */
  #storeOnce(packet: IPublishPacket, number: number | undefined): Promise<boolean> {
    const { dup, topic } = packet;
    const payload = packet.payload as Buffer;
    if (number === undefined || payload.length > MAX_PAYLOAD_BYTES) return this.#store(this.#publisherOf(packet));
    const digest = createHash('sha256').update(`${topic}\0`).update(payload).digest('base64url');
    const owed = this.#owed.get(number);
    const storing = dup && owed?.digest === digest ? owed.storing : this.#store(this.#publisherOf(packet));
    this.#owed.set(number, { digest, storing });
    return storing;
  }

  /** Tries until it works. False if the app stops first. */
  async #store(publish: () => Promise<unknown>): Promise<boolean> {
    while (!this.#closing.signal.aborted) {
      try {
        await publish();
        return true;
      } catch (error) {
        this.#trouble(`a reading cannot be stored yet: ${(error as Error).message}`);
        await delay(RETRY_MS);
      }
    }
    return false;
  }

  /** Gives a publish that counts once however often it is tried. A bad message is counted, or it would come for ever. */
  #publisherOf({ topic, payload }: IPublishPacket): () => Promise<unknown> {
    try {
      const key = deviceKey(deviceOf(topic, this.#options.topic));
      const { reading, id = randomUUID() } = readMessage(payload as Buffer);
      return () => this.#silo.stream(Readings, key).next(reading, { id });
    } catch (error) {
      if (performance.now() > this.#quietUntil) {
        this.#quietUntil = performance.now() + NOTE_PAUSE_MS;
        this.#say(`MQTT: a message on ${quoted(topic)} is rejected. ${printable((error as Error).message)}`);
      }
      const id = randomUUID();
      return () => this.#silo.stream(FleetNews, 0).next({ kind: 'rejected', rows: 1 }, { id });
    }
  }

  #trouble(what: string): void {
    if (what !== this.#lastTrouble && !this.#closing.signal.aborted) this.#say(`MQTT: ${printable(what)}`);
    this.#lastTrouble = what;
  }
}

/** Across a restart, only an id that the device chose can tell a redelivery from an equal reading. */
function readMessage(payload: Buffer): { reading: Reading; id: string | undefined } {
  const invalid = (why: string) => new MillraceError('INVALID_EVENT', why);
  if (payload.length > MAX_PAYLOAD_BYTES) throw invalid(TOO_LONG);
  if (!isUtf8(payload)) throw invalid('it is not UTF-8');
  const text = payload.toString();
  const reading = readingOf(text);
  if (typeof reading === 'string') throw invalid(reading);
  const given: unknown = Object(parseObject(text)).messageId;
  // The whole text goes in, so that a device whose counter starts again at a reboot loses only equal readings.
  return { reading, id: given == null ? undefined : createHash('sha256').update(text).digest('base64url') };
}
