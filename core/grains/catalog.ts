import { type Caller, typeNameOf, unhostedReferenceClass } from '../calls/reference.ts';
import type { Services } from '../silo/services.ts';
import type { GrainAddress } from '../values/context.ts';
import { type Key, keyText } from '../values/keys.ts';
import { allFinished, ignore } from '../waiting.ts';
import { GrainType, unknownType } from './grain-type.ts';
import { GrainHost } from './host.ts';
import { perform } from './task-turn.ts';

/** The key of a type's one activation on each silo, whatever key it is called by. */
const PER_SILO_KEY = 'local';

/** Finds grains and their types by name. */
export class Catalog {
  readonly #services: Services;
  readonly #types: Map<string, GrainType>;

  constructor(services: Services, types: Map<string, GrainType>) {
    this.#services = services;
    this.#types = types;
  }

  /** The caller must give the host some work at once, since only finishing work lets a host go. */
  host({ type: name, key }: GrainAddress): GrainHost {
    let type = this.#types.get(name);
    if (type === undefined) {
      type = new GrainType(name, undefined, this.#services);
      this.#types.set(name, type);
    }
    return this.hostOf(type, key);
  }

  hostOf(type: GrainType, key: string): GrainHost {
    const slot = type.workers === 0 ? key : type.perSilo ? PER_SILO_KEY : workerSlot(type, key);
    let host = type.hosts.get(slot);
    if (host === undefined) {
      host = new GrainHost(this.#services, type, type.perSilo ? slot : key, slot);
      type.hosts.set(slot, host);
    }
    return host;
  }

  /** The types whose classes this silo has. */
  hosted(): GrainType[] {
    return [...this.#types.values()].filter((type) => type.class !== undefined);
  }

  typeNamed(name: string): GrainType | undefined {
    const type = this.#types.get(name);
    return type?.class === undefined ? undefined : type;
  }

  /** What `grain(type, key)` does. In a cluster, another silo may have the class. */
  grain(type: unknown, key: Key, caller: Caller): object {
    const name = typeNameOf(type);
    if (
      this.typeNamed(name) === undefined &&
      this.#services.cluster === undefined &&
      !this.#services.settings.chains.outgoing.length
    )
      throw unknownType(name);
    return this.reference({ type: name, key: keyText(key) }, caller, type);
  }

  reference(address: GrainAddress, caller: Caller, given?: unknown): object {
    return new (this.typeNamed(address.type)?.Reference ?? unhostedReferenceClass(given))(address, caller);
  }

  /** Activates each per-silo grain that is not active. */
  async startPerSilo(): Promise<void> {
    const hosts = this.hosted().flatMap((type) =>
      type.perSilo && !type.hosts.get(PER_SILO_KEY)?.active ? this.hostOf(type, '') : [],
    );
    await allFinished(hosts.map((host) => perform(host, { activate: true, title: 'The start' }, ignore)));
  }
}

/** The first worker that is free, or else the one with the least to do. */
function workerSlot(type: GrainType, key: string): string {
  let best = '';
  let least = Number.POSITIVE_INFINITY;
  for (let number = 0; number < type.workers && least > 0; number++) {
    const slot = `${number} ${key}`;
    const load = type.hosts.get(slot)?.load ?? 0;
    if (load < least) [best, least] = [slot, load];
  }
  return best;
}
