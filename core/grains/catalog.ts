import { MillraceError, quote } from '../errors.ts';
import { suggest } from '../options.ts';
import type { Services } from '../silo/services.ts';
import type { GrainAddress, ValueContext } from '../values/context.ts';
import { copyValue } from '../values/copy.ts';
import { CallTurn } from './call-turn.ts';
import { GrainType, unknownType } from './grain-type.ts';
import { GrainHost } from './host.ts';
import { type Key, keyText } from './keys.ts';
import { type Caller, referenceClass, typeNameOf } from './reference.ts';
import type { Work } from './work.ts';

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

  /** What `grain(type, key)` does. */
  grain(type: unknown, key: Key, caller: Caller): object {
    const name = typeNameOf(type);
    if (this.#types.get(name)?.class === undefined) throw unknownType(name);
    return this.reference({ type: name, key: keyText(key) }, caller);
  }

  reference(address: GrainAddress, caller: Caller): object {
    return new (this.#types.get(address.type)?.Reference ?? AnyReference)(address, caller);
  }

  call(address: GrainAddress, name: string, args: unknown[], caller: ValueContext, parent?: Work): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const type = this.#types.get(address.type);
      if (type?.class === undefined) throw unknownType(address.type);
      const method = type.methods.get(name);
      if (method === undefined) {
        const hint = suggest(name, [...type.methods.keys()]);
        throw new MillraceError('UNKNOWN_METHOD', `${type.name} has no callable method ${quote(name)}. ${hint}`);
      }
      const host = this.#hostOf(type, address.key);
      try {
        const turn = new CallTurn(method, copyValue(args, host, 'arguments'), caller, resolve, reject);
        turn.parent = parent;
        host.enqueue(turn);
      } catch (error) {
        host.resume();
        throw error;
      }
    });
  }

  #hostOf(type: GrainType, key: string): GrainHost {
    let host = type.hosts.get(key);
    if (host === undefined) {
      host = new GrainHost(this.#services, type, key);
      type.hosts.set(key, host);
    }
    return host;
  }
}
