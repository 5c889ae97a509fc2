import { MillraceError, quote } from '../errors.ts';
import { suggest } from '../options.ts';
import type { Services } from '../silo/services.ts';
import { decodeValue, encodeValue } from '../values/codec.ts';
import type { GrainAddress, ValueContext } from '../values/context.ts';
import { copyValue } from '../values/copy.ts';
import { CallTurn } from './call-turn.ts';
import type { Parent } from './cycles.ts';
import { GrainType, unknownType } from './grain-type.ts';
import { GrainHost } from './host.ts';
import { type Key, keyText } from './keys.ts';
import { type Caller, referenceClass, typeNameOf } from './reference.ts';

const AnyReference = referenceClass([]);

/** Finds grains by address, and turns calls into work for them. */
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
      type = new GrainType(name, undefined, this.#services.settings);
      this.#types.set(name, type);
    }
    return this.#hostOf(type, key);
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
    if (this.typeNamed(name) === undefined && this.#services.cluster === undefined) throw unknownType(name);
    return this.reference({ type: name, key: keyText(key) }, caller);
  }

  reference(address: GrainAddress, caller: Caller): object {
    return new (this.#types.get(address.type)?.Reference ?? AnyReference)(address, caller);
  }

  call(address: GrainAddress, name: string, args: unknown[], caller: ValueContext, parent?: Parent): Promise<unknown> {
    const { cluster } = this.#services;
    if (cluster === undefined || cluster.isHere(address)) return this.#callHere(address, name, args, caller, parent);
    const callElsewhere = async (): Promise<unknown> => {
      const payload = [name, encodeValue(args, caller.classes, 'arguments')];
      return decodeValue(
        (await cluster.routes.send(address, { operation: 'call', payload, parent })) as Uint8Array,
        caller,
      );
    };
    return callElsewhere();
  }

  /** A call whose arguments come encoded, and whose result goes back so. */
  callEncoded(address: GrainAddress, name: string, args: Uint8Array, parent: Parent | undefined): Promise<unknown> {
    return this.#callHere(address, name, args, undefined, parent);
  }

  #callHere(
    address: GrainAddress,
    name: string,
    args: unknown[] | Uint8Array,
    caller: ValueContext | undefined,
    parent: Parent | undefined,
  ): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const type = this.typeNamed(address.type);
      if (type === undefined) throw unknownType(address.type);
      const method = type.methods.get(name);
      if (method === undefined) {
        const hint = suggest(name, [...type.methods.keys()]);
        throw new MillraceError('UNKNOWN_METHOD', `${type.name} has no callable method ${quote(name)}. ${hint}`);
      }
      const host = this.#hostOf(type, address.key);
      try {
        const own = caller === undefined ? decodeValue(args as Uint8Array, host) : copyValue(args, host, 'arguments');
        if (!Array.isArray(own)) throw new MillraceError('INVALID_ARGUMENT', "A call's arguments are not a list.");
        const turn = new CallTurn(method, own, caller, resolve, reject);
        turn.parent = parent;
        host.enqueue(turn);
      } catch (error) {
        host.resume();
        throw error;
      }
    });
  }

  #hostOf(type: GrainType, key: string): GrainHost {
    const slot = type.workers === 0 ? key : workerSlot(type, key);
    let host = type.hosts.get(slot);
    if (host === undefined) {
      host = new GrainHost(this.#services, type, key, slot);
      type.hosts.set(slot, host);
    }
    return host;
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
