import { randomUUID } from 'node:crypto';
import { createReadStream, openSync, type Stats, statSync } from 'node:fs';
import { type FileHandle, open, unlink } from 'node:fs/promises';
import { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { addAbortSignal, type Readable } from 'node:stream';
import { MillraceError } from 'millrace';
import { printable } from '../../shared/terminal.ts';

const CHUNK_BYTES = 256 * 1024;

/** Bytes that can be read twice: once to recognise them, and once to count what is new. */
export interface Input {
  /** Unknown for a pipe. */
  readonly size: number | undefined;
  /** From the first byte. A pass ends the one before it, and none may follow the last. */
  bytes(pass: 'first' | 'last'): AsyncIterable<Buffer>;
  close(): Promise<void>;
}

/** Keeps what the first pass takes from a pipe in a temporary file, and no more than that. */
export class PipeInput implements Input {
  readonly size = undefined;
  readonly #stream: Readable;
  readonly #live: AsyncIterator<Buffer>;
  #spool: FileHandle | undefined;
  #length = 0;
  #isFirstPass = true;
  #taking: Promise<Buffer | undefined> | undefined;

  constructor(stream: Readable) {
    // The iterator reports an error, but only listens once it is read, and a signal may come before that.
    this.#stream = stream.on('error', () => {});
    this.#live = stream[Symbol.asyncIterator]();
  }

  async *bytes(pass: 'first' | 'last'): AsyncGenerator<Buffer> {
    if (pass === 'first') {
      while (this.#isFirstPass) {
        this.#taking = this.#take();
        const chunk = await this.#taking;
        if (chunk === undefined) return;
        yield chunk;
      }
      return;
    }
    this.#isFirstPass = false;
    const length = this.#length;
    yield* this.#replay(0, length);
    // Gunzip reads ahead, so the first pass may have left a read running.
    await this.#taking;
    yield* this.#replay(length, this.#length);
    for (let next = await this.#live.next(); !next.done; next = await this.#live.next()) yield next.value;
  }

  async close(): Promise<void> {
    this.#stream.destroy();
    await this.#spool?.close();
  }

  async #take(): Promise<Buffer | undefined> {
    const { done, value } = await this.#live.next();
    if (done) return undefined;
    if (this.#spool === undefined) {
      const path = join(tmpdir(), `millrace-iot-${randomUUID()}`);
      this.#spool = await open(path, 'ax+', 0o600);
      // With no name, the file goes away however the process ends.
      await unlink(path);
    }
    await this.#spool.appendFile(value);
    this.#length += value.length;
    return value;
  }

  async *#replay(start: number, end: number): AsyncGenerator<Buffer> {
    for (let position = start; this.#spool !== undefined && position < end; ) {
      const buffer = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, end - position));
      const { bytesRead } = await this.#spool.read({ buffer, position });
      position += bytesRead;
      yield buffer.subarray(0, bytesRead);
    }
  }
}

/** Opens a file, a named pipe, or standard input for `-`. Reading fails once `signal` aborts. */
export function openInput(path: string, signal: AbortSignal): Input {
  if (path === '-') return new PipeInput(addAbortSignal(signal, process.stdin));
  let stats: Stats;
  try {
    stats = statSync(path);
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException;
    const reason = code === 'ENOENT' ? `There is no file ${path}.` : message;
    throw new MillraceError('NOT_FOUND', printable(reason), { cause });
  }
  if (stats.isDirectory()) throw new MillraceError('INVALID_ARGUMENT', `${printable(path)} is a folder, not a file.`);
  // A file stream would block a thread on a quiet pipe, where no signal reaches it.
  if (stats.isFIFO()) return new PipeInput(new Socket({ fd: openSync(path, 'r'), writable: false, signal }));
  const bytes = () => createReadStream(path, { highWaterMark: CHUNK_BYTES, signal });
  return stats.isFile() ? { size: stats.size, bytes, close: async () => {} } : new PipeInput(bytes());
}
