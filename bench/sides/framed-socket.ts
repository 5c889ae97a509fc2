import type { Socket } from 'node:net';
import { Packr } from 'msgpackr';

const HEADER_BYTES = 4;
const packr = new Packr({ useRecords: false });

/** Exchanges msgpack values, each after its length. All that is sent in one tick goes out in one write. */
export function framed<Incoming>(socket: Socket, receive: (message: Incoming) => void): (message: unknown) => void {
  let rest: Buffer = Buffer.alloc(0);
  socket.setNoDelay(true).on('data', (chunk: Buffer) => {
    const bytes = rest.length === 0 ? chunk : Buffer.concat([rest, chunk]);
    let position = 0;
    while (position + HEADER_BYTES <= bytes.length) {
      const end = position + HEADER_BYTES + bytes.readUInt32BE(position);
      if (end > bytes.length) break;
      receive(packr.unpack(bytes, { start: position + HEADER_BYTES, end }));
      position = end;
    }
    rest = bytes.subarray(position);
  });

  let bodies: Buffer[] = [];
  let length = 0;
  const flush = (): void => {
    const bytes = Buffer.allocUnsafe(length);
    let position = 0;
    for (const body of bodies) {
      position = bytes.writeUInt32BE(body.length, position);
      bytes.set(body, position);
      position += body.length;
    }
    [bodies, length] = [[], 0];
    socket.write(bytes);
  };
  return (message) => {
    const body = packr.pack(message);
    length += HEADER_BYTES + body.length;
    if (bodies.push(body) === 1) process.nextTick(flush);
  };
}
