import type { Activation } from '../grains/activation.ts';
import type { GrainHost } from '../grains/host.ts';
import type { Receiver } from '../subscriptions/subscription.ts';

/** A grain's handler of some streams. */
export interface Handler extends Receiver {
  readonly timeoutMs: number | undefined;
  readonly takesBatches: boolean;
}

/** An activation, as delivery sees it. */
export interface Observers {
  /** Throws `NO_OBSERVER` if there is none. */
  observationFor(provider: string, namespace: string, subscription: string): Handler;
}

export const observersOf = (host: GrainHost): Observers => host.activation as Activation & Observers;
