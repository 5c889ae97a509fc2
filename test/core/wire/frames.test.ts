import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FrameReader } from '../../../core/wire/frames.ts';
import { coded } from '../cluster/harness.ts';
import { frame } from './raw.ts';

const LIMIT = 300;
const body = fc.uint8Array({ minLength: 1, maxLength: LIMIT, size: 'max' }).map((bytes) => Buffer.from(bytes));
const cuts = fc.array(fc.integer({ min: 1, max: 400 }), { minLength: 1 });

/** The frames that a reader finds when the bytes arrive in pieces of these sizes, and its error if it has one. */
function read(bytes, sizes) {
  const [reader, frames] = [new FrameReader(LIMIT), []];
  try {
    for (let position = 0, piece = 0; position < bytes.length; piece++) {
      const end = position + sizes[piece % sizes.length];
      reader.push(bytes.subarray(position, end));
      position = end;
      for (let next = reader.next(); next !== undefined; next = reader.next()) frames.push(next.toString('hex'));
    }
    return { frames };
  } catch (error) {
    return { frames, error };
  }
}

const hexOf = (bodies) => bodies.map((each) => each.toString('hex'));
const check = (...property) => fc.assert(fc.property(...property), { seed: 1, numRuns: 200 });

test('frames come out whole however their bytes are cut, and a truncated one never does', () =>
  check(fc.array(body), body, fc.nat(), cuts, (bodies, last, kept, sizes) => {
    const truncated = frame(last).subarray(0, kept % frame(last).length);
    expect(read(Buffer.concat([...bodies.map(frame), truncated]), sizes)).toEqual({ frames: hexOf(bodies) });
  }));

test('a length out of bounds is refused from its header alone, after the frames before it', () => {
  const length = fc.oneof(fc.constantFrom(0, LIMIT + 1), fc.integer({ min: LIMIT + 1, max: 2 ** 32 - 1 }));
  check(fc.array(body), length, cuts, (bodies, announced, sizes) => {
    const header = Buffer.alloc(4);
    header.writeUInt32BE(announced);
    expect(read(Buffer.concat([...bodies.map(frame), header]), sizes)).toEqual({
      frames: hexOf(bodies),
      error: coded('PROTOCOL_ERROR', `${announced} bytes`),
    });
  });
});

test('garbage gives the same frames and the same refusal however it is cut', () =>
  check(fc.array(fc.constantFrom(0, 0, 0, 0, 1, 2, 255), { maxLength: 60, size: 'max' }), cuts, (bytes, sizes) => {
    const whole = read(Buffer.from(bytes), [bytes.length]);
    expect(read(Buffer.from(bytes), sizes)).toEqual(whole);
    expect(whole.error?.code ?? 'PROTOCOL_ERROR').toBe('PROTOCOL_ERROR');
  }));
