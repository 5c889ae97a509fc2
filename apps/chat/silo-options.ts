import { type SiloOptions, simpleStreams } from 'millrace';
import { Inbox } from './inbox.ts';
import { LIVE } from './streams.ts';

/** What a silo needs to carry the chat. Messages go to its `default` provider. */
export function chatSiloOptions() {
  return { grains: [Inbox], providers: { [LIVE]: simpleStreams({ fireAndForget: true }) } } satisfies SiloOptions;
}
