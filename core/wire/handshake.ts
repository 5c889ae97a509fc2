// Each side proves that it knows the secret by signing both sides' nonces, so the secret never crosses the wire and a
// recorded handshake is of no use. It is small JSON, so that a stranger reaches no richer parser than that.
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { Socket } from 'node:net';
import { MillraceError, messageOf, quote } from '../errors.ts';
import { isObject } from '../options.ts';
import { FrameReader, frameOf, protocolError } from './frames.ts';

/** The versions of the protocol that this release speaks. Two sides use the highest that they share. */
const VERSIONS = [1];
const MAX_HANDSHAKE_FRAME_BYTES = 1024;

export type Role = 'silo' | 'client';

export interface Credentials {
  readonly serviceId: string | undefined;
  readonly secret: string | undefined;
}

const refused = (reason: string): MillraceError => new MillraceError('CONNECTION_REFUSED', reason);
const nonce = (): string => randomBytes(18).toString('base64url');

function proof(secret: string | undefined, ...transcript: unknown[]): string {
  return createHmac('sha256', secret ?? '')
    .update(JSON.stringify(transcript))
    .digest('base64url');
}

function matches(given: unknown, expected: string): boolean {
  const bytes = Buffer.from(typeof given === 'string' ? given : '');
  return bytes.length === expected.length && timingSafeEqual(bytes, Buffer.from(expected));
}

/** The first frames of a connection. What arrives after them stays in `reader`, and the socket is left paused. */
export class Handshake {
  readonly reader = new FrameReader(MAX_HANDSHAKE_FRAME_BYTES);
  readonly #socket: Socket;

  constructor(socket: Socket) {
    this.#socket = socket;
  }

  async dial({ serviceId, secret }: Credentials, role: Role): Promise<void> {
    const ours = nonce();
    this.#send({ millrace: VERSIONS, nonce: ours, role, serviceId });
    const { version, nonce: theirs } = await this.#receive();
    if (!VERSIONS.includes(version as number))
      throw protocolError('The other side chose a protocol version that was not offered.');
    this.#send({ proof: proof(secret, 'dialler', version, role, ours, theirs) });
    const answer = await this.#receive();
    if (!matches(answer.proof, proof(secret, 'listener', version, role, ours, theirs)))
      throw refused('The other side does not know the secret.');
  }

  async accept({ serviceId, secret }: Credentials): Promise<Role> {
    const { millrace: offered, nonce: theirs, role, serviceId: wanted } = await this.#receive();
    if (!Array.isArray(offered) || typeof theirs !== 'string' || (role !== 'silo' && role !== 'client')) {
      throw protocolError('The greeting is not that of a silo or a client.');
    }
    const version = VERSIONS.findLast((each) => offered.includes(each));
    if (version === undefined) this.#refuse(`The silo speaks only protocol version ${VERSIONS.join(', ')}.`);
    const ours = nonce();
    this.#send({ version, nonce: ours });
    const answer = await this.#receive();
    if (!matches(answer.proof, proof(secret, 'dialler', version, role, theirs, ours)))
      this.#refuse('The secret is wrong or missing.');
    if (wanted !== undefined && wanted !== serviceId) this.#refuse(`The silo belongs to the service "${serviceId}".`);
    this.#send({ proof: proof(secret, 'listener', version, role, theirs, ours) });
    return role;
  }

  #refuse(reason: string): never {
    this.#send({ refusal: reason });
    throw refused(reason);
  }

  #send(message: object): void {
    const body = Buffer.from(JSON.stringify(message));
    this.#socket.write(frameOf([body], body.length));
  }

  async #receive(): Promise<Record<string, unknown>> {
    let frame = this.reader.next();
    for (; frame === undefined; frame = this.reader.next()) this.reader.push(await this.#chunk());
    let message: unknown;
    try {
      message = JSON.parse(frame.toString());
    } catch {}
    if (!isObject(message)) throw protocolError('The other side does not speak this protocol.');
    if (message.refusal !== undefined)
      throw refused(`The silo refused the connection: ${quote(String(message.refusal))}`);
    return message;
  }

  #chunk(): Promise<Buffer> {
    const socket = this.#socket;
    return new Promise((resolve, reject) => {
      const closed = (): void => {
        const cause = socket.errored ?? 'the other side hung up';
        reject(new MillraceError('SILO_UNAVAILABLE', `No connection: ${messageOf(cause)}`, { cause }));
      };
      if (socket.destroyed) return closed();
      socket.once('close', closed).once('data', (chunk: Buffer) => {
        socket.pause().off('close', closed);
        resolve(chunk);
      });
      socket.resume();
    });
  }
}
