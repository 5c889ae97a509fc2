// The primitives of Kafka's protocol, in its plain form and in the compact one of newer versions.

/** A topic, by its id where the brokers give it one. */
export interface TopicName {
  readonly name: string;
  readonly id: Buffer | undefined;
}

/** A request that we encode ourselves: in a compact version that knows topic ids, and plain ones for older brokers. */
export interface Api<Request, Response> {
  readonly name: string;
  readonly key: number;
  /** The oldest and the newest, and every one between them. */
  readonly plainVersions: readonly [number, number];
  compactVersion?(request: Request): number | undefined;
  write(writer: Writer, request: Request): void;
  read(reader: Reader): Response;
}

/** One partition's share of a request. A request can name a partition only once. */
export interface Question {
  readonly topic: TopicName;
  readonly partition: number;
}

/** One partition's share of a response. */
export interface Answer {
  /** The topic's name, or the label of its id. */
  readonly topic: string;
  readonly partition: number;
  readonly errorCode: number;
}

export interface Answers<Each extends Answer> {
  /** How long a quota asks the client to wait before its next request. kafkajs knows it by this name. */
  readonly clientSideThrottleTime: number;
  /** For the whole request. */
  readonly errorCode?: number;
  readonly partitions: readonly Each[];
}

/** No topic's name has a `#`. */
const idLabel = (id: Buffer): string => `#${id.toString('latin1')}`;

export const placeOf = ({ topic, partition }: Question): string => `${topic.name} ${partition}`;

export const haveIds = (questions: readonly Question[]): boolean =>
  questions.every(({ topic }) => topic.id !== undefined);

/** Gives a function that finds the answer to each question. */
export function answerFinder<Each extends Answer>(answers: readonly Each[]): (question: Question) => Each | undefined {
  const byPlace = new Map(answers.map((answer) => [`${answer.topic} ${answer.partition}`, answer]));
  return (question) => {
    const { topic, partition } = question;
    return byPlace.get(placeOf(question)) ?? (topic.id && byPlace.get(`${idLabel(topic.id)} ${partition}`));
  };
}

export const UUID_BYTES = 16;

/** Exact up to 2^53, which no offset or time reaches. */
export const readInt64 = (bytes: Buffer, at: number): number =>
  bytes.readInt32BE(at) * 2 ** 32 + bytes.readUInt32BE(at + 4);

export class Writer {
  readonly version: number;
  readonly compact: boolean;
  readonly #parts: Uint8Array[] = [];

  constructor(version: number, compact: boolean) {
    this.version = version;
    this.compact = compact;
  }

  raw(bytes: Uint8Array): this {
    this.#parts.push(bytes);
    return this;
  }

  int(size: 1 | 2 | 4, value: number): this {
    const bytes = Buffer.allocUnsafe(size);
    bytes.writeIntBE(value, 0, size);
    return this.raw(bytes);
  }

  int64(value: number): this {
    const bytes = Buffer.allocUnsafe(8);
    bytes.writeBigInt64BE(BigInt(value));
    return this.raw(bytes);
  }

  /** The length of a list or of bytes, or with `size` 2 of a string. Null is -1. */
  length(length: number, size: 2 | 4 = 4): this {
    if (!this.compact) return this.int(size, length);
    const digits = [];
    let rest = length + 1;
    for (; rest > 0x7f; rest >>>= 7) digits.push((rest & 0x7f) | 0x80);
    return this.raw(Uint8Array.of(...digits, rest));
  }

  string(text: string): this {
    return this.length(Buffer.byteLength(text), 2).raw(Buffer.from(text));
  }

  /** Lists the questions under their topics. The first question stays first. */
  byTopic<Each extends Question>(questions: readonly Each[], writeFields: (question: Each) => void): this {
    const groups = new Map<TopicName, Each[]>();
    const topics = new Map<string, TopicName>();
    for (const question of questions) {
      const label = this.compact && question.topic.id ? idLabel(question.topic.id) : question.topic.name;
      const topic = topics.get(label) ?? question.topic;
      topics.set(label, topic);
      if (groups.get(topic)?.push(question) === undefined) groups.set(topic, [question]);
    }
    this.length(groups.size);
    for (const [{ name, id }, group] of groups) {
      if (this.compact && id !== undefined) this.raw(id);
      else this.string(name);
      this.length(group.length);
      for (const question of group) {
        this.int(4, question.partition);
        writeFields(question);
        this.tags();
      }
      this.tags();
    }
    return this;
  }

  /** Ends a structure, with no tagged fields. */
  tags(): this {
    return this.compact ? this.int(1, 0) : this;
  }

  finish(): Buffer {
    return Buffer.concat(this.#parts);
  }
}

export class Reader {
  readonly version: number;
  readonly compact: boolean;
  readonly #bytes: Buffer;
  #at = 0;

  constructor(bytes: Buffer, version: number, compact: boolean) {
    this.version = version;
    this.#bytes = bytes;
    this.compact = compact;
  }

  /** Passes `count` bytes, and gives where they start. */
  skip(count: number): number {
    if (this.#at + count > this.#bytes.length) throw new Error('The broker sent a truncated answer');
    this.#at += count;
    return this.#at - count;
  }

  int(size: 1 | 2 | 4): number {
    return this.#bytes.readIntBE(this.skip(size), size);
  }

  int64(): number {
    return readInt64(this.#bytes, this.skip(8));
  }

  bigint(): bigint {
    return this.#bytes.readBigInt64BE(this.skip(8));
  }

  raw(count: number): Buffer {
    return this.#bytes.subarray(this.skip(count), this.#at);
  }

  /** Null reads as empty, here and in `string` and `list`. */
  bytes(): Buffer {
    return this.raw(this.#length(4));
  }

  string(): string {
    return this.raw(this.#length(2)).toString();
  }

  list<T>(readItem: () => T): T[] {
    const items = [];
    for (let left = this.#length(4); left > 0; left--) items.push(readItem());
    return items;
  }

  /** A list of structures, each of which ends with tagged fields. */
  structures<T>(readFields: () => T): T[] {
    return this.list(() => {
      const item = readFields();
      this.skipTags();
      return item;
    });
  }

  /** The partitions of all topics, in one list. */
  byTopic<T>(readFields: (topic: string) => T): T[] {
    return this.structures(() => {
      const topic = this.compact ? idLabel(this.raw(UUID_BYTES)) : this.string();
      return this.structures(() => readFields(topic));
    }).flat();
  }

  skipTags(): this {
    for (let left = this.compact ? this.#unsigned() : 0; left > 0; left--) {
      this.#unsigned();
      this.skip(this.#unsigned());
    }
    return this;
  }

  #length(size: 2 | 4): number {
    return Math.max(0, this.compact ? this.#unsigned() - 1 : this.int(size));
  }

  #unsigned(): number {
    let value = 0;
    for (let scale = 1; ; scale *= 128) {
      const digit = this.int(1);
      value += (digit & 0x7f) * scale;
      if (digit >= 0) return value;
    }
  }
}
