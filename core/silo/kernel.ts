import type { PlacedTypes } from '../cluster/node.ts';
import { placedType } from '../cluster/node.ts';
import type { Routing } from '../cluster/routing.ts';
import { createRouting } from '../cluster/routing.ts';
import { Shards } from '../cluster/shards.ts';
import { soleOwnership } from '../cluster/solo.ts';
import { Catalog } from '../grains/catalog.ts';
import { DueSweeper } from '../grains/due-sweeper.ts';
import { GrainStorage } from '../grains/grain-storage.ts';
import type { HostValues, TypeSpec } from '../grains/grain-type.ts';
import { GrainType } from '../grains/grain-type.ts';
import { stateEffects } from '../grains/outside-state.ts';
import type { RecordFormat } from '../grains/record-format.ts';
import { Residency } from '../grains/residency.ts';
import type { SendRequest } from '../grains/router.ts';
import { RequestHandlers, requestSender } from '../grains/router.ts';
import { Scheduler } from '../grains/scheduler.ts';
import type { CheckedClass } from '../model/grain-class.ts';
import { specOf } from '../model/grain-class.ts';
import type { ValueContext } from '../values/context.ts';
import type { Foundation } from './foundation.ts';

/** The grain kernel, with the way to wherever a grain is. */
export interface Kernel {
  readonly format: RecordFormat;
  readonly catalog: Catalog;
  readonly scheduler: Scheduler;
  readonly residency: Residency;
  readonly sweeper: DueSweeper;
  readonly handlers: RequestHandlers;
  readonly send: SendRequest;
  readonly placedTypes: PlacedTypes;
  /** Missing for a silo that runs alone. */
  readonly routing: Routing | undefined;
  /** Makes a class's type known, with what activates its grains. */
  host(checked: CheckedClass, activate: TypeSpec['activate']): GrainType;
}

export function createKernel(
  { settings, stores, membership, peers, clock, lifetime, logger }: Foundation,
  classes: readonly CheckedClass[],
  format: RecordFormat,
  values: { readonly ofHosts: HostValues; readonly outside: ValueContext },
): Kernel {
  const defaults = { ...settings, checksState: settings.checkState };
  const specs = classes.map(
    (checked) => [specOf(checked.class.type, checked, defaults), checked.class.options?.placement] as const,
  );
  const types = new Map(
    specs.map(([{ name, workers }, placement]) => [name, placedType(name, workers > 0, placement)]),
  );
  const shards = peers && new Shards(membership, types);
  const sole = soleOwnership(membership);
  const owned = shards ?? sole;

  const createType = (name: string, checked?: CheckedClass, activate?: TypeSpec['activate']): GrainType => {
    const spec = { ...specOf(name, checked, defaults), activate };
    const storage = new GrainStorage(name, checked && stores.named(spec.store), stores, format);
    return new GrainType(spec, storage, {
      scheduler,
      residency,
      dueIndex: sweeper,
      lease: owned,
      values: values.ofHosts,
      lifetime,
      logger,
    });
  };
  const catalog = new Catalog(createType);
  const scheduler = new Scheduler(Math.min(settings.callTimeoutMs, ...specs.map(([spec]) => spec.callTimeoutMs)));
  const residency: Residency = new Residency(catalog.types, settings.maxActivations, clock, {
    claim: (host) => (routing?.locator ?? sole).claim(host),
    released: (host) => routing?.locator.released(host),
  });
  const handlers = new RequestHandlers();
  const routing: Routing | undefined =
    peers &&
    shards &&
    createRouting(
      { membership, peers, shards, types },
      { catalog, residency, handlers },
      { values: values.outside, limits: settings, lifetime },
    );
  const send = requestSender(handlers, routing?.routes);
  const sweeper: DueSweeper = new DueSweeper({ stores, catalog, owned, send, clock, lifetime, logger });

  format.handle(stateEffects(stores));
  handlers.serve('wake', (grain, { payload }) => sweeper.wake(grain, payload as [number, number]));
  const host: Kernel['host'] = (checked, activate) => catalog.add(createType(checked.class.type, checked, activate));
  return { format, catalog, scheduler, residency, sweeper, handlers, send, placedTypes: types, routing, host };
}
