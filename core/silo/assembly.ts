import { CallbackRouter } from '../calls/callback-router.ts';
import { Dispatcher } from '../calls/dispatcher.ts';
import type { EncodedCall } from '../calls/outgoing.ts';
import type { Caller } from '../calls/reference.ts';
import { References } from '../calls/references.ts';
import { ClientSession } from '../client/session.ts';
import { Cluster } from '../cluster/cluster.ts';
import type { Accept } from '../cluster/inbound.ts';
import type { Node } from '../cluster/node.ts';
import type { ClusterOptions } from '../cluster/options.ts';
import { membershipOperations, subscriptionOperations } from '../cluster/peer-operations.ts';
import type { PeerOperation } from '../cluster/peer-session.ts';
import { PeerSession } from '../cluster/peer-session.ts';
import type { Routing } from '../cluster/routing.ts';
import { Solo } from '../cluster/solo.ts';
import { explain } from '../diagnostics/explain.ts';
import { inspect } from '../diagnostics/inspect.ts';
import { Leftovers } from '../diagnostics/leftovers.ts';
import type { HostValues } from '../grains/grain-type.ts';
import { RecordFormat } from '../grains/record-format.ts';
import { GrainActivation } from '../model/activation.ts';
import { checkClasses } from '../model/grain-class.ts';
import { GrainProgram } from '../model/grain-program.ts';
import type { Store } from '../ports/store.ts';
import { ClockCorrection, CORRECT_REMINDERS } from '../reminders/clock-correction.ts';
import { ClockHistory } from '../reminders/clock-history.ts';
import { Reminders } from '../reminders/reminders.ts';
import { REMINDERS } from '../reminders/section.ts';
import { CURSORS } from '../subscriptions/cursors.ts';
import type { StreamAddress } from '../subscriptions/grain-subscriptions.ts';
import { declareImplicit } from '../subscriptions/implicit.ts';
import { SUBSCRIPTIONS } from '../subscriptions/record-sections.ts';
import { encodeValue } from '../values/codec.ts';
import type { GrainAddress } from '../values/context.ts';
import { ClassRegistry } from '../values/context.ts';
import type { Foundation } from './foundation.ts';
import { createFoundation } from './foundation.ts';
import { HistoryWatch } from './history.ts';
import type { Kernel } from './kernel.ts';
import { createKernel } from './kernel.ts';
import type { CoreOptions } from './settings.ts';
import type { Streams } from './streams.ts';
import { createStreams } from './streams.ts';

/** A whole silo that has not started. Nothing below the top floor can name this. */
export interface Assembly {
  readonly foundation: Foundation;
  readonly kernel: Kernel;
  readonly streams: Streams;
  /** Stands for all code outside grains, as the holder of references and the reader of values. */
  readonly outside: Caller;
  readonly references: References;
  readonly dispatcher: Dispatcher;
  readonly callbacks: CallbackRouter;
  readonly clockCorrection: ClockCorrection;
  readonly leftovers: Leftovers;
  readonly history: HistoryWatch;
  readonly node: Node;
  /** The same as `node`, unless the silo runs alone. */
  readonly cluster: Cluster | undefined;
}

/** Makes the parts and joins them. That checks the program, and touches nothing outside. `drain` is one pass of it. */
export function assemble(
  options: CoreOptions,
  store: Store,
  drain: (silo: Assembly, signal: AbortSignal) => unknown,
): Assembly {
  const foundation = createFoundation(options, store, () => node);
  const { settings, stores, membership, security, peers, monitors, clock, lifetime, logger } = foundation;
  const classes = checkClasses(options.grains ?? []);

  const references = new References(peers !== undefined || settings.chains.outgoing.length > 0);
  const outside: Caller = {
    classes: new ClassRegistry(options.classes, (message) => logger.warn({}, message)),
    reference: (type, key) => references.to({ type, key }, outside),
    call: (address, method, args, callOptions) =>
      lifetime.running
        ? dispatcher.fromOutside(address, method, args, callOptions)
        : Promise.reject(lifetime.stopping.reason),
  };
  const ofHosts: HostValues = {
    classes: outside.classes,
    reference: (address, host) => references.to(address, dispatcher.callerFor(host)),
  };
  const format = new RecordFormat([CURSORS, SUBSCRIPTIONS, REMINDERS]);
  const kernel = createKernel(foundation, classes, format, { ofHosts, outside });
  const { catalog, handlers, send, sweeper, routing } = kernel;
  const streams = createStreams(options, store, foundation, kernel, outside);
  const { channels, commands, forwardedLanes } = streams;

  const remote = routing?.routes;
  const callbacks = new CallbackRouter(outside, peers, settings.callTimeoutMs, logger);
  const dispatcher: Dispatcher = new Dispatcher({
    catalog,
    remote,
    callbacks,
    outside,
    outgoing: settings.chains.outgoing,
    monitors,
    logger,
  });
  handlers.serve('call', (grain, { payload, parent, signal }) =>
    dispatcher.fromWire(grain, payload as EncodedCall, parent, signal),
  );

  const clockHistory = new ClockHistory(stores.main, clock);
  const stays = (grain: GrainAddress): boolean => !lifetime.stopping.aborted && (remote?.isHere(grain) ?? true);
  const reminders = new Reminders({ catalog, clock, clockHistory, retry: settings.retry, logger, stays });
  const clockCorrection = new ClockCorrection({ stores, catalog, membership, send, clock, clockHistory, logger });
  sweeper.onDue((host) => reminders.fireDue(host));
  handlers.serve(CORRECT_REMINDERS, (grain) => clockCorrection.correct(grain));

  const capabilities = {
    dispatcher,
    references,
    channels,
    subscriptions: commands,
    reminders,
    clock,
    injected: settings.injected,
  };
  for (const checked of classes) {
    const program = new GrainProgram(checked.class, settings.chains, capabilities);
    const type = kernel.host(checked, (host, ledger) => new GrainActivation(host, ledger, program));
    const callable = {
      type,
      methods: checked.methods,
      incoming: program.chains.incoming,
      outgoing: program.chains.outgoing,
    };
    dispatcher.add(callable);
    references.add(callable);
    declareImplicit(checked.class, (provider) => channels.get(provider).subscriptions);
  }

  const report = (value: unknown): Uint8Array => encodeValue(value, outside.classes, 'report');
  const explainParts = { catalog, channels, forwardedLanes, records: stores.main, values: outside };
  handlers.serve('inspect', (grain) => inspect(catalog, commands, cluster?.address, grain).then(report));
  handlers.serve('explain', (grain, { payload }) =>
    explain(explainParts, grain, ...(payload as [StreamAddress, number])).then(report),
  );

  const createCluster = (clusterOptions: ClusterOptions, given: Routing): Cluster => {
    const { locator, shards, directory, heartbeat } = given;
    const operations = new Map<string, PeerOperation>([
      ...membershipOperations(directory, heartbeat, security),
      ...subscriptionOperations(channels),
      ['callback', (payload, signal) => callbacks.callHere(...(payload as [string, EncodedCall | undefined]), signal)],
      ['replay', (id) => streams.replays.replayHere(id as string)],
      ['drain', (_payload, _signal, ended) => drain(silo, AbortSignal.any([lifetime.stopping, ended]))],
    ]);
    const accept: Accept = (connection, role) =>
      role === 'silo'
        ? new PeerSession({ locator, handlers, operations, channels, forwardedLanes, values: outside, lifetime })
        : new ClientSession({ membership, shards, locator, send, callbacks, channels, values: outside }, connection);
    const { placedTypes: types, residency } = kernel;
    const parts = { membership, types, residency, sweeper, channels, forwardedLanes, lifetime, logger };
    return new Cluster(clusterOptions, security, given, parts, accept);
  };
  const cluster: Cluster | undefined = options.cluster && routing && createCluster(options.cluster, routing);
  const node: Node = cluster ?? new Solo(membership, kernel.placedTypes, channels, store.exclusive === true);
  const leftovers = new Leftovers({ stores, format, channels, membership });
  const history = new HistoryWatch(stores, streams, catalog);
  const silo = {
    foundation,
    kernel,
    streams,
    outside,
    references,
    dispatcher,
    callbacks,
    clockCorrection,
    leftovers,
    history,
    node,
    cluster,
  };
  return silo;
}
