import { type PlacementStrategy, placementRule, strategyOf } from '../cluster/placement.ts';
import type { Mode } from '../cluster/table.ts';
import { MillraceError, quote } from '../errors.ts';
import { bound, identifier, integer, shape } from '../options.ts';
import type { Settings } from '../silo/settings.ts';
import { construct, Grain, type GrainClass, type GrainContext, RESERVED_MEMBERS } from './grain.ts';
import type { GrainHost } from './host.ts';
import { isProbe, type ReferenceClass, referenceClass } from './reference.ts';

export type Method = (this: Grain, ...args: unknown[]) => unknown;

export const grainOptionRules = { idleMs: bound, callTimeoutMs: bound, maxMailbox: integer(1) };

const classOptions = shape({ ...grainOptionRules, placement: placementRule, statelessWorkers: integer(1, 1024) });

/** A grain type as one silo knows it, with its live grains. */
export class GrainType {
  readonly name: string;
  /** Missing for a type that only the store mentions. Its outbox is still sent, and its events become dead letters. */
  readonly class: GrainClass | undefined;
  readonly methods: ReadonlyMap<string, Method>;
  readonly Reference: ReferenceClass;
  readonly idleMs: number;
  readonly callTimeoutMs: number;
  readonly maxMailbox: number;
  readonly mode: Mode;
  readonly strategy: PlacementStrategy | undefined;
  readonly workers: number;
  /** By key, or for stateless workers by number and key. */
  readonly hosts = new Map<string, GrainHost>();

  constructor(name: string, type: GrainClass | undefined, settings: Settings) {
    this.name = name;
    this.class = type;
    this.methods = type === undefined ? new Map() : callableMethods(type);
    this.Reference = referenceClass(this.methods.keys());
    this.idleMs = type?.options?.idleMs ?? settings.idleMs;
    this.callTimeoutMs = type?.options?.callTimeoutMs ?? settings.callTimeoutMs;
    this.maxMailbox = type?.options?.maxMailbox ?? settings.maxMailbox;
    this.strategy = strategyOf(type?.options?.placement);
    this.workers = type?.options?.statelessWorkers ?? 0;
    this.mode = this.workers > 0 ? 'stateless' : this.strategy === undefined ? 'key' : 'directory';
  }

  assertStateful(action: string): void {
    if (this.mode === 'stateless')
      throw new MillraceError('NOT_SUPPORTED', `"${this.name}" is a stateless worker, and cannot ${action}.`);
  }

  instantiate(context: GrainContext): Grain {
    if (this.class === undefined) throw unknownType(this.name);
    const grain = construct(this.class, context);
    // Fields exist only on an instance, so this half of the check cannot be made at start.
    for (const member of RESERVED_MEMBERS) if (Object.hasOwn(grain, member)) throw redefined(this.class, member);
    return grain;
  }
}

export function unknownType(name: string): MillraceError {
  return new MillraceError(
    'UNKNOWN_GRAIN_TYPE',
    `No grain type is named ${quote(name)}. List its class in startSilo({ grains }).`,
  );
}

function redefined(type: GrainClass, member: string): MillraceError {
  return new MillraceError(
    'INVALID_GRAIN',
    `${type.name} redefines "${member}", which belongs to Grain. Rename it, or make it #${member}.`,
  );
}

/** Checks the classes that a silo is given, and indexes them by type name. */
export function grainTypes(classes: readonly GrainClass[], settings: Settings): Map<string, GrainType> {
  const types = new Map<string, GrainType>();
  for (const type of new Set(classes)) {
    if (!(type.prototype instanceof Grain))
      throw new MillraceError('INVALID_GRAIN', `${type.name} does not extend Grain.`);
    if (!Object.hasOwn(type, 'type')) {
      throw new MillraceError(
        'INVALID_GRAIN',
        `${type.name} needs a type of its own, such as: static type = 'device'.`,
      );
    }
    identifier(type.type, `${type.name}.type`);
    classOptions(type.options ?? {}, `${type.name}.options`);
    if (
      type.options?.statelessWorkers !== undefined &&
      (type.options.placement !== undefined || type.implicit?.length)
    ) {
      throw new MillraceError(
        'INVALID_GRAIN',
        `${type.name} is a stateless worker, so it can have no placement and no implicit subscriptions.`,
      );
    }
    const other = types.get(type.type)?.class;
    if (other !== undefined) {
      throw new MillraceError('INVALID_GRAIN', `${other.name} and ${type.name} both have the type "${type.type}".`);
    }
    types.set(type.type, new GrainType(type.type, type, settings));
  }
  return types;
}

function callableMethods(type: GrainClass): Map<string, Method> {
  const methods = new Map<string, Method>();
  const seen = new Set(['onActivate', 'onDeactivate']);
  for (let prototype = type.prototype; prototype !== Grain.prototype; prototype = Object.getPrototypeOf(prototype)) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(prototype))) {
      if ((RESERVED_MEMBERS as readonly string[]).includes(name)) throw redefined(type, name);
      if (typeof value === 'function' && !seen.has(name) && !name.startsWith('_') && !isProbe(name))
        methods.set(name, value);
      seen.add(name);
    }
  }
  return methods;
}
