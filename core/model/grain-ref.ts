import type { CallOptions } from '../calls/outgoing.ts';
import { callOptions } from '../calls/outgoing.ts';
import type { Remote } from '../calls/reference.ts';
import { asReference, WITH_OPTIONS } from '../calls/reference.ts';
import type { GrainAddress } from '../values/context.ts';
import { ADDRESS } from '../values/context.ts';
import type { Grain } from './grain.ts';

/** A handle on a grain. An async generator method gives an async iterable, and any other a promise. */
export type GrainRef<G extends Grain = Grain> = Remote<G, keyof Grain>;

/** The type and key of the grain that a reference names. */
export function addressOf(reference: GrainRef): GrainAddress {
  return { ...asReference(reference)[ADDRESS] };
}

/** A reference to the same grain, whose calls have these options. They are not stored or passed with it. */
export function withCallOptions<R extends GrainRef>(reference: R, options: CallOptions): R {
  callOptions(options, 'call options');
  return asReference(reference)[WITH_OPTIONS](options) as unknown as R;
}
