import type { Channels } from '../delivery/channels.ts';
import type { Heartbeat } from '../membership/heartbeat.ts';
import type { Entry, ExplicitSubscriptions } from '../subscriptions/explicit.ts';
import { checkedGrain, checkedStarts, isCount, isListOf, isText } from '../wire/checks.ts';
import { protocolError } from '../wire/frames.ts';
import type { Security } from '../wire/sockets.ts';
import { addressRule, dial } from '../wire/sockets.ts';
import type { Directory, Registration } from './directory.ts';
import type { PeerOperation } from './peer-session.ts';

export function checkedEntry(sent: Entry): Entry {
  const { id, name, namespace, key, starts } = sent.subscription;
  checkedGrain(sent.grain);
  checkedStarts(starts);
  if ([id, name, namespace, key].every(isText) && isListOf(sent.unloaded, isCount)) return sent;
  throw protocolError('A subscription is malformed.');
}

/** How silos keep each other's pub/sub stores up to date. */
export function subscriptionOperations(channels: Channels): [string, PeerOperation][] {
  const explicitOf = (provider: string): ExplicitSubscriptions => channels.get(provider).subscriptions.explicit;
  return [
    ['subscribed', (entry) => explicitOf((entry as Entry).subscription.provider).take(checkedEntry(entry as Entry))],
    [
      'unsubscribed',
      (payload) => explicitOf((payload as string[])[0] as string).forget((payload as string[])[1] as string),
    ],
  ];
}

/** How silos find each other, and each other's grains. */
export function membershipOperations(
  directory: Directory,
  heartbeat: Heartbeat,
  security: Security,
): [string, PeerOperation][] {
  const dialBack: PeerOperation = async (address, _signal, ended) => {
    addressRule(address, 'The address');
    (await dial(address as string, security, 'silo', ended)).close('it was only a test');
  };
  return [
    ['register', (registration) => directory.register(registration as Registration)],
    ['unregister', (registration) => directory.unregister(registration as Registration)],
    ['poke', () => heartbeat.progressed()],
    ['meet', dialBack],
  ];
}
