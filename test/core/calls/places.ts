import { memoryStore, simpleStreams } from 'millrace';
import { recordingLogger } from '../../support/scratch.ts';
import { testCluster } from '../cluster/harness.ts';
import { testSilo } from '../support.ts';

export { coded, errorOf, gate, range, testSilo } from '../support.ts';

export const PLACES = ['the same silo', 'another silo', 'a client'];

/**
 * Puts `grains` on a silo, the `host`, and gives a `caller` at one of the places. In a cluster the `near` types are
 * alone on a second silo, so that what they send to the others crosses the wire.
 */
export async function callFrom(place, grains, { near = [], ...options } = {}) {
  if (place === 'the same silo') {
    const logger = recordingLogger();
    const defaults = { logger, store: memoryStore(), providers: { simple: simpleStreams() } };
    const host = await testSilo([...grains, ...near], { ...defaults, ...options });
    return { host, caller: host, logger };
  }
  const cluster = testCluster((name) => (name === 'a' ? grains : near), options);
  const [host, other] = await cluster.startAll('ab');
  const outgoing = options.interceptors?.outgoing;
  const caller = place === 'a client' ? await cluster.connect([other], { interceptors: { outgoing } }) : other;
  return { host, caller, logger: cluster.logger };
}

export const aborting = (signal) =>
  new Promise((resolve) => (signal.aborted ? resolve() : signal.addEventListener('abort', resolve)));

export async function gather(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

export const messages = (logger) => logger.lines.map(({ message, fields }) => `${message} ${fields.error}`).join('\n');
