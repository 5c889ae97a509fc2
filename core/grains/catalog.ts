import type { GrainAddress } from '../values/context.ts';
import { allFinished, ignore } from '../waiting.ts';
import type { GrainType } from './grain-type.ts';
import { GrainHost } from './host.ts';
import { perform } from './task-turn.ts';

/** The key of a type's one activation on each silo, whatever key it is called by. */
const PER_SILO_KEY = 'local';

/** Finds grains and their types by name. */
export class Catalog {
  readonly #types = new Map<string, GrainType>();
  readonly #unhosted: (name: string) => GrainType;

  /** `unhosted` makes the stand-in for a type whose class this silo lacks. */
  constructor(unhosted: (name: string) => GrainType) {
    this.#unhosted = unhosted;
  }

  get types(): ReadonlyMap<string, GrainType> {
    return this.#types;
  }

  add(type: GrainType): GrainType {
    this.#types.set(type.name, type);
    return type;
  }

  /** The type of that name, whether or not this silo has its class. */
  type(name: string): GrainType {
    return this.#types.get(name) ?? this.add(this.#unhosted(name));
  }

  /** Like `type`, but keeps no stand-in, since the name may be anybody's text. */
  peek(name: string): GrainType {
    return this.#types.get(name) ?? this.#unhosted(name);
  }

  /** The caller must give the host some work at once, since only finishing work lets a host go. */
  host({ type, key }: GrainAddress): GrainHost {
    return this.hostOf(this.type(type), key);
  }

  hostOf(type: GrainType, key: string): GrainHost {
    const slot = type.workers === 0 ? key : type.perSilo ? PER_SILO_KEY : workerSlot(type, key);
    let host = type.hosts.get(slot);
    if (host === undefined) {
      host = new GrainHost(type, type.perSilo ? slot : key, slot);
      type.hosts.set(slot, host);
    }
    return host;
  }

  /** The types whose classes this silo has. */
  hosted(): GrainType[] {
    return [...this.#types.values()].filter((type) => type.hosted);
  }

  typeNamed(name: string): GrainType | undefined {
    const type = this.#types.get(name);
    return type?.hosted ? type : undefined;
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
