import { MillraceError } from '../errors.ts';

const HEADER_BYTES = 4;

/** A frame is its length, as four bytes with the highest first, and then that many bytes. */
export function frameOf(parts: readonly Uint8Array[], length: number): Buffer {
  const frame = Buffer.allocUnsafe(HEADER_BYTES + length);
  let position = frame.writeUInt32BE(length);
  for (const part of parts) {
    frame.set(part, position);
    position += part.length;
  }
  return frame;
}

export function protocolError(problem: string, cause?: unknown): MillraceError {
  return new MillraceError('PROTOCOL_ERROR', problem, { cause });
}

/** Cuts a stream of bytes into frames. It holds only what has arrived, whatever length a header claims. */
export class FrameReader {
  maxFrameBytes: number;
  #chunks: Buffer[] = [];
  #buffered = 0;
  /** How much has to be buffered before it is worth looking again. */
  #needed = HEADER_BYTES;

  constructor(maxFrameBytes: number) {
    this.maxFrameBytes = maxFrameBytes;
  }

  push(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#buffered += chunk.length;
  }

  /** The next whole frame's body, if there is one. Throws `PROTOCOL_ERROR` for a length out of bounds. */
  next(): Buffer | undefined {
    if (this.#buffered < this.#needed) return undefined;
    const bytes = this.#chunks.length === 1 ? (this.#chunks[0] as Buffer) : Buffer.concat(this.#chunks);
    this.#chunks = [bytes];
    const length = bytes.readUInt32BE();
    if (length === 0 || length > this.maxFrameBytes) {
      throw protocolError(`A frame of ${length} bytes was announced, and the limit is ${this.maxFrameBytes}.`);
    }
    this.#needed = HEADER_BYTES + length;
    if (bytes.length < this.#needed) return undefined;

    const rest = bytes.subarray(this.#needed);
    this.#chunks = rest.length === 0 ? [] : [rest];
    this.#buffered = rest.length;
    this.#needed = HEADER_BYTES;
    return bytes.subarray(HEADER_BYTES, HEADER_BYTES + length);
  }
}
