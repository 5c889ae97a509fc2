import { HEAP_BYTES } from '../shared/memory.ts';

/** Every bound of a chat server. docs/limits-and-errors.md explains each. */
export const DEFAULT_LIMITS = {
  sockets: Math.min(10_000, Math.floor(HEAP_BYTES / 2 ** 16)),
  /** Each keeps its history in memory, which may come to over a megabyte. */
  rooms: Math.min(1000, Math.floor(HEAP_BYTES / 2 ** 21)),
  /** How many of a room's latest messages a newcomer gets. */
  history: 100,
  frameBytes: 32 * 1024,
  /** A socket that has this much waiting for it has stopped reading. */
  unreadBytes: 4 * 2 ** 20,
  messagesPerSecond: 5,
  messageBurst: 30,
  /** How many of a socket's messages may be waiting to be stored. */
  unacknowledged: 100,
  /** Frames of any kind. A socket that sends more is closed. */
  framesPerSecond: 50,
  frameBurst: 300,
  /** Questions and other requests to the assistant. */
  questionsPerSecond: 0.5,
  questionBurst: 10,
  /** How many sockets may be getting an assistant's reply at once. */
  replies: 200,
  pingMs: 15_000,
  /** How often a process repeats who is in its rooms. After three silent turns the others forget it. */
  presenceMs: 4000,
  typingMs: 5000,
};

export type Limits = Readonly<typeof DEFAULT_LIMITS>;
