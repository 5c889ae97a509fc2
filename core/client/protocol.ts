// What clients and silos ask of each other.
import type { EncodedCall } from '../calls/outgoing.ts';
import type { Starts } from '../log/positions.ts';
import type { NewEntry } from '../ports/log.ts';
import type { WireEvent } from '../wire/events.ts';

/** The silos' addresses, and for each shard the index of the one that most likely has its keys. */
export type Survey = [version: number, addresses: string[], shards: number[]];

export type CallRequest = [type: string, key: string, call: EncodedCall];

export type StreamName = [provider: string, namespace: string, key: string];

export type PublishRequest = [
  stream: StreamName,
  kind: NewEntry['kind'],
  items: Uint8Array,
  batch: boolean,
  id: string | undefined,
  context: string | undefined,
  verbatim?: readonly boolean[] | undefined,
  /** These two go as `publish-record`, which a silo that would ignore them refuses. */
  headers?: Readonly<Record<string, string>> | undefined,
  tombstone?: boolean | undefined,
];

/** `resume` takes the place of the options' start, after a reconnection, and `log` is the log that it refers to. */
export type SubscribeRequest = [
  number: number,
  stream: StreamName,
  options: Uint8Array,
  resume: Starts | undefined,
  pulled: boolean,
  log: number | undefined,
];

/** Where it really starts, and the tag of the log. A simple stream has none. */
export type SubscribeReply = [starts: Starts, log: number | undefined];

/** `reached` is how far the client's handler has got, which may be into a batch that it has not answered. */
export type UnsubscribeRequest = [number: number, forget: boolean, reached?: Starts];

/** From the silo. It is answered when the client's handler has finished, which is the back-pressure. */
export type EventsRequest = [number: number, events: WireEvent[], attempt: number];

/** From the silo: the subscription has no events before these offsets, or retention has overtaken it. */
export type ProgressRequest = [number: number, starts: Starts, loss: string | undefined];
