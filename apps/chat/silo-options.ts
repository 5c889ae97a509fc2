import { type SiloOptions, simpleStreams } from 'millrace';
import { Assistant } from './assistant.ts';
import { Inbox } from './inbox.ts';
import { type Respond, Responder, standIn } from './responder.ts';
import { LIVE } from './streams.ts';

/** What a silo needs to carry the chat. Messages go to its `default` provider, and `respond` speaks for the assistant. */
export function chatSiloOptions(respond: Respond = standIn) {
  return {
    grains: [Inbox, Assistant],
    providers: { [LIVE]: simpleStreams({ fireAndForget: true }) },
    services: { [Responder.name]: respond },
  } satisfies SiloOptions;
}
