import type { Envelope } from '../log/envelope.ts';
import type { Logger } from '../ports/logger.ts';
import type { ProviderSubscriptions } from '../subscriptions/provider-subscriptions.ts';
import type { Router } from '../subscriptions/router.ts';
import type { ImplicitSubscriber } from '../subscriptions/subscription.ts';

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
  readonly #subscriptions: ProviderSubscriptions;
  readonly #logger: Logger;
  readonly #seen = new Set<string>();

  constructor(subscriptions: ProviderSubscriptions, logger: Logger) {
    this.#subscriptions = subscriptions;
    this.#logger = logger;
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
    const { provider, explicit, outside } = this.#subscriptions;
    if (this.#isImplicit(namespace) || explicit.index.covers(namespace) || outside.covers(namespace)) return;
    this.#logger.warn(
      { provider, namespace },
      "Another program's records are arriving in a namespace that nothing on this silo subscribes to.",
    );
  }

  #isImplicit(namespace: string): boolean {
    return this.#subscriptions.implicit.some((router) => router.covers(namespace));
  }
}
