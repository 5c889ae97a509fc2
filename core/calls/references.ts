import { unknownType } from '../grains/grain-type.ts';
import type { GrainAddress } from '../values/context.ts';
import type { Key } from '../values/keys.ts';
import { keyText } from '../values/keys.ts';
import type { CallableType } from './method.ts';
import type { Caller, ReferenceClass } from './reference.ts';
import { referenceClass, typeNameOf, unhostedReferenceClass } from './reference.ts';
import { NEXT } from './streaming.ts';

/** Makes references to grains. */
export class References {
  readonly #classes = new Map<string, ReferenceClass>();
  readonly #mayBeElsewhere: boolean;

  /** With `mayBeElsewhere`, another silo or an interceptor may answer for a type that this silo lacks. */
  constructor(mayBeElsewhere: boolean) {
    this.#mayBeElsewhere = mayBeElsewhere;
  }

  add({ type, methods }: CallableType): void {
    const own = [...methods].flatMap(([name, { step }]) => (step ? [] : [[name, methods.has(name + NEXT)] as const]));
    this.#classes.set(type.name, referenceClass(own));
  }

  /** What `grain(type, key)` does. */
  grain(type: unknown, key: Key, caller: Caller): object {
    const name = typeNameOf(type);
    const Known = this.#classes.get(name);
    if (Known === undefined && !this.#mayBeElsewhere) throw unknownType(name);
    return new (Known ?? unhostedReferenceClass(type))({ type: name, key: keyText(key) }, caller);
  }

  to(address: GrainAddress, caller: Caller): object {
    return new (this.#classes.get(address.type) ?? unhostedReferenceClass(undefined))(address, caller);
  }
}
