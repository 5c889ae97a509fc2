import { createHmac } from 'node:crypto';
import { connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { portOf } from '../core/wire/proxy.ts';
import { fixture, releases, unpackDirectory } from './files.ts';
import {
  bodyOf,
  FAILURE,
  HANDSHAKE_FRAMES,
  listeningSilo,
  messagesIn,
  onFrames,
  REPLY,
  REQUEST,
  SECRET,
} from './wire.ts';

const json = (frame) => JSON.parse(bodyOf(frame));

function proof(side, { role, nonce }, answer) {
  const transcript = JSON.stringify([side, answer.version, role, nonce, answer.nonce]);
  return { proof: createHmac('sha256', SECRET).update(transcript).digest('base64url') };
}

/** A message, less what differs from run to run. */
function steady([kind, id, body, ...rest], surveys) {
  if (kind === FAILURE) {
    const { name, code } = JSON.parse(body);
    return [kind, id, { name, code }];
  }
  if (kind === REPLY && surveys.has(id)) return [kind, id, typeof body[0], body[1].map((each) => typeof each), body[2]];
  return [kind, id, body, ...rest];
}

/** Plays the dialler's part to a silo of today, and expects each of the listener's messages. */
async function replay(release, part) {
  const recorded = fixture(release, 'wire')[part].map(({ from, frame }) => ({
    from,
    frame: Buffer.from(frame, 'base64'),
  }));
  const silo = await listeningSilo(
    unpackDirectory(fixture(release, 'embedded').dataDir, onTestFinished),
    onTestFinished,
  );
  const socket = connect(portOf(silo.address), '127.0.0.1').setNoDelay(true);
  onTestFinished(() => void socket.destroy());
  const received = [];
  onFrames(socket, (frame) => received.push(frame));
  const nth = (index) =>
    expect
      .poll(() => received.length)
      .toBeGreaterThan(index)
      .then(() => json(received[index]));

  // A recorded proof is of no use with a new nonce, so one is made the way that the recorded ones were.
  const [hello, oldAnswer, oldProof, oldWelcome] = recorded.splice(0, 2 * HANDSHAKE_FRAMES).map(({ frame }) => frame);
  const proofs = (answer) => ['dialler', 'listener'].map((side) => proof(side, json(hello), answer));
  expect(proofs(json(oldAnswer))).toEqual([json(oldProof), json(oldWelcome)]);
  socket.write(hello);
  const answer = await nth(0);
  expect(answer.version).toBe(json(oldAnswer).version);
  socket.write(Buffer.concat([oldProof.subarray(0, 4), Buffer.from(JSON.stringify(proofs(answer)[0]))]));
  expect(await nth(1)).toEqual(proofs(answer)[1]);

  const surveys = new Set();
  const heard = () =>
    received
      .slice(HANDSHAKE_FRAMES)
      .flatMap(messagesIn)
      .map((message) => steady(message, surveys));
  for (const { from, frame } of recorded) {
    if (from === 'dialler') socket.write(frame);
    for (const message of messagesIn(frame)) {
      const [kind, id, operation] = message;
      if (from === 'listener')
        await expect
          .poll(() => heard().find((each) => each[0] === kind && each[1] === id))
          .toEqual(steady(message, surveys));
      else if (kind === REQUEST && operation === 'survey') surveys.add(id);
    }
  }

  return silo;
}

test.each(releases())('a client of %s is admitted, and is answered as it was', async (release) => {
  const silo = await replay(release, 'client');
  await silo.drain();
  const lines = ['implicit 1 acme', 'implicit 2', 'implicit 3', 'error broken', 'complete'];
  expect(await silo.grain('meter', 'by-wire').seen()).toEqual(lines);
});

test.each(releases())('a silo of %s is admitted, and its calls and deliveries are served', async (release) => {
  const alarm = (await replay(release, 'peer')).grain('alarm', 'all');
  expect((await alarm.seen()).at(-1)).toBe('hot 7');
});
