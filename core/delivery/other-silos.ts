import type { GrainRequest, RemoteGrains } from '../grains/router.ts';
import type { Envelope } from '../log/envelope.ts';
import type { SubscriberNote } from '../subscriptions/subscription.ts';
import type { GrainAddress } from '../values/context.ts';

/** Events on their way to a grain. */
export interface DeliveryRequest extends GrainRequest {
  readonly operation: 'deliver' | 'deliver-simple';
  readonly payload: SubscriberNote;
  readonly provider: string;
  readonly events: readonly Envelope[];
}

/** What delivery needs to know of a cluster. */
export interface OtherSilos extends RemoteGrains {
  /** New work for the grain may go into its mailbox here. */
  admits(grain: GrainAddress): boolean;
  /** The member that work for the grain would go to, if that can be told without choosing one. */
  hostOf(grain: GrainAddress): string | undefined;
  /** After a connection to a member was lost: whether it is evicted without beating again, or only a link was cut. */
  hasDied(member: string | undefined): Promise<boolean>;
}
