import type { EncodedCall } from '../calls/dispatcher.ts';
import { explain } from '../diagnostics/explain.ts';
import { inspect } from '../diagnostics/inspect.ts';
import { quote } from '../errors.ts';
import type { Envelope } from '../log/envelope.ts';
import type { Services } from '../silo/services.ts';
import { administer, type StreamAddress } from '../subscriptions/grain-subscriptions.ts';
import type { SubscriberNote } from '../subscriptions/subscription.ts';
import { encodeValue } from '../values/codec.ts';
import type { GrainAddress } from '../values/context.ts';
import { protocolError } from '../wire/frames.ts';
import type { Parent } from './cycles.ts';

/** Something to do at a grain, put as plain data so that it can go to whichever silo has the grain. */
export interface GrainRequest {
  readonly operation:
    | 'call'
    | 'deliver'
    | 'deliver-simple'
    | 'administer'
    | 'settle-letter'
    | 'wake'
    | 'inspect'
    | 'explain';
  readonly payload: unknown;
  readonly parent?: Parent | undefined;
  readonly provider?: string | undefined;
  readonly events?: readonly Envelope[] | undefined;
  /** Aborts when the caller cancels. */
  readonly signal?: AbortSignal | undefined;
  /** Aborts when the sender is no longer there to hear the result. */
  readonly abandoned?: AbortSignal | undefined;
}

/** Does a request wherever its grain is. */
export function sendErrand(services: Services, grain: GrainAddress, request: GrainRequest): Promise<unknown> {
  const { cluster } = services;
  // Looking at a grain that no silo hosts takes only the store.
  const looks = request.operation === 'inspect' || request.operation === 'explain';
  return cluster === undefined || cluster.isHere(grain) || (looks && !cluster.isHosted(grain.type))
    ? runErrand(services, grain, request)
    : cluster.routes.send(grain, request);
}

/** Does a request on this silo. It reaches the grain's mailbox before this returns, so requests keep their order. */
export function runErrand(services: Services, grain: GrainAddress, request: GrainRequest): Promise<unknown> {
  const { operation, payload, parent } = request;
  try {
    switch (operation) {
      case 'call':
        return services.dispatcher.fromWire(grain, payload as EncodedCall, parent, request.signal);
      case 'deliver':
        return services.forwardedLanes.deliver(grain, payload as SubscriberNote, request);
      case 'deliver-simple':
        return services.forwardedLanes.deliverSimple(grain, payload as SubscriberNote, request);
      case 'administer':
        return administer(services, grain, payload as Uint8Array);
      case 'settle-letter':
        return services.letters.settleAt(grain, ...(payload as [string, boolean]));
      case 'wake':
        return services.sweeper.wake(grain, payload as [number, number]);
      case 'inspect':
        return inspect(services, grain).then((report) => encodeValue(report, services.classes, 'report'));
      case 'explain':
        return explain(services, grain, ...(payload as [StreamAddress, number])).then((report) =>
          encodeValue(report, services.classes, 'report'),
        );
      default:
        throw protocolError(`There is no request ${quote(String(operation))}.`);
    }
  } catch (error) {
    return Promise.reject(error);
  }
}
