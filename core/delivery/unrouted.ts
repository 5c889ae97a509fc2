import type { Envelope } from '../log/envelope.ts';
import type { Router } from '../subscriptions/router.ts';
import type { ImplicitSubscriber } from '../subscriptions/subscription.ts';
import type { DurableChannel } from './durable-channel.ts';

const MAX_WATCHED_NAMESPACES = 100;

const NOBODY: ImplicitSubscriber = {
  kind: 'implicit',
  id: 'nobody',
  name: '(none)',
  type: '',
  namespace: '',
  filter: undefined,
};

/** Looks out for the records of other programs that no subscription takes, in one provider. */
export class UnroutedRecords {
  readonly #channel: DurableChannel;
  readonly #seen = new Set<string>();

  constructor(channel: DurableChannel) {
    this.#channel = channel;
  }

  /** Adds to a router, as dead letters, those that name no stream and that no implicit subscription covers. */
  addTo(router: Router): Router {
    return {
      empty: false,
      prepare: router.prepare,
      route: (event, offer) => {
        const { fault, key, namespace } = event.entry;
        this.#notice(event);
        if (fault !== undefined && key === '' && !this.#isImplicit(namespace)) offer(NOBODY, '', event);
        else router.route(event, offer);
      },
      routeRun:
        router.routeRun &&
        ((run, offer) => {
          this.#notice(run[0] as Envelope);
          router.routeRun?.(run, offer);
        }),
      subscriberOf: (lane) => router.subscriberOf(lane) ?? (lane === '' ? NOBODY : undefined),
      streamOf: (lane) => router.streamOf(lane),
      narrowedTo: (lanes) => this.addTo(router.narrowedTo(lanes)),
    };
  }

  /** A misspelt namespace would otherwise have a whole topic read past in silence. */
  #notice({ entry: { foreign, namespace } }: Envelope): void {
    if (!foreign || this.#seen.has(namespace) || this.#seen.size >= MAX_WATCHED_NAMESPACES) return;
    this.#seen.add(namespace);
    const { name: provider, explicit, outside, services } = this.#channel;
    if (this.#isImplicit(namespace) || explicit.index.covers(namespace) || outside.covers(namespace)) return;
    services.logger.warn(
      { provider, namespace },
      "Another program's records are arriving in a namespace that nothing on this silo subscribes to.",
    );
  }

  #isImplicit(namespace: string): boolean {
    return this.#channel.implicit.some((router) => router.covers(namespace));
  }
}
