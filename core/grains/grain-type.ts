import type { Method } from '../calls/method.ts';
import { type ReferenceClass, referenceClass } from '../calls/reference.ts';
import { NEXT } from '../calls/streaming.ts';
import { type PlacementStrategy, placementRule, strategyOf } from '../cluster/placement.ts';
import { extendsAnyGrain, ONE_COPY_ADVICE, STREAM_OPTIONS } from '../copies.ts';
import { MillraceError, quote } from '../errors.ts';
import { type Mode, typeDuty } from '../membership/table.ts';
import { construct, Grain, type GrainClass, type GrainContext, RESERVED_MEMBERS } from '../model/grain.ts';
import { type Chains, interceptorsRule, joinChains } from '../model/interceptors.ts';
import { methodsOf, redefined } from '../model/method-table.ts';
import { bound, flag, identifier, integer, isObject, rule, shape } from '../options.ts';
import { Definition } from '../schemas/definition.ts';
import type { Services } from '../silo/services.ts';
import type { Records } from '../storage/records.ts';
import type { GrainHost } from './host.ts';
import type { Access } from './work.ts';

export const grainOptionRules = {
  idleMs: bound,
  callTimeoutMs: bound,
  maxMailbox: integer(1),
  interceptors: interceptorsRule,
};

const classOptions = shape({
  ...grainOptionRules,
  placement: placementRule,
  statelessWorkers: integer(1, 1024),
  perSilo: flag,
  reentrant: flag,
  methods: rule('an object', isObject),
  store: identifier,
});

type Parts = Pick<Services, 'settings' | 'stores'>;

/** A grain type as one silo knows it, with its live grains. */
export class GrainType {
  readonly name: string;
  /** Missing for a type that only the store mentions. Its outbox is still sent, and its events become dead letters. */
  readonly class: GrainClass | undefined;
  /** Its name in the cluster's table. It is kept, since a fresh string has to be hashed for every call. */
  readonly duty: string;
  readonly methods: ReadonlyMap<string, Method>;
  readonly Reference: ReferenceClass;
  readonly records: Records;
  readonly chains: Chains;
  readonly idleMs: number;
  readonly callTimeoutMs: number;
  readonly maxMailbox: number;
  readonly mode: Mode;
  readonly strategy: PlacementStrategy | undefined;
  readonly workers: number;
  readonly perSilo: boolean;
  /** How a timer, or a method with no options, shares the grain. */
  readonly plainAccess: Access;
  /** Whether any of its turns can run beside another. */
  readonly overlaps: boolean;
  /** By key, or for stateless workers by number and key. */
  readonly hosts = new Map<string, GrainHost>();

  constructor(name: string, type: GrainClass | undefined, { settings, stores }: Parts) {
    const options = type?.options ?? {};
    this.name = name;
    this.class = type;
    this.duty = typeDuty(name);
    this.methods = type === undefined ? new Map() : methodsOf(type);
    this.Reference = referenceClass(
      [...this.methods].flatMap(([method, { step }]) =>
        step ? [] : [[method, this.methods.has(method + NEXT)] as const],
      ),
    );
    this.records = stores.named(options.store);
    this.chains = joinChains(settings.chains, options.interceptors);
    this.perSilo = options.perSilo === true;
    this.idleMs = this.perSilo ? Number.POSITIVE_INFINITY : (options.idleMs ?? settings.idleMs);
    this.callTimeoutMs = options.callTimeoutMs ?? settings.callTimeoutMs;
    this.maxMailbox = options.maxMailbox ?? settings.maxMailbox;
    this.strategy = strategyOf(options.placement);
    this.workers = this.perSilo ? 1 : (options.statelessWorkers ?? 0);
    this.mode = this.workers > 0 ? 'stateless' : this.strategy === undefined ? 'key' : 'directory';
    this.plainAccess = options.reentrant ? 'shared' : 'alone';
    this.overlaps = options.reentrant === true || [...this.methods.values()].some(({ access }) => access !== 'alone');
  }

  assertStateful(action: string): void {
    if (this.mode === 'stateless')
      throw new MillraceError(
        'NOT_SUPPORTED',
        `"${this.name}" runs on every silo and has no record, so it cannot ${action}.`,
      );
  }

  instantiate(context: GrainContext): Grain {
    if (this.class === undefined) throw unknownType(this.name);
    const grain = construct(this.class, context);
    // Fields exist only on an instance, so this half of the check cannot be made at start.
    for (const member of RESERVED_MEMBERS) if (Object.hasOwn(grain, member)) throw redefined(this.class, member);
    if (
      Object.hasOwn(grain, 'implicit') &&
      this.class.implicit === undefined &&
      isStreamList(Reflect.get(grain, 'implicit'))
    ) {
      throw new MillraceError(
        'INVALID_GRAIN',
        `${this.class.name}.implicit must be static, or no event will reach it.`,
      );
    }
    return grain;
  }
}

const isStreamList = (value: unknown): boolean =>
  Array.isArray(value) && value.some((entry) => (entry?.stream ?? entry) instanceof Definition);

const isOtherCopys = (stream: unknown): boolean => !(stream instanceof Definition) && STREAM_OPTIONS in Object(stream);

export function unknownType(name: string): MillraceError {
  return new MillraceError(
    'UNKNOWN_GRAIN_TYPE',
    `No grain type is named ${quote(name)}. List its class in startSilo({ grains }).`,
  );
}

/** Checks the classes that a silo is given, and indexes them by type name. */
export function grainTypes(classes: readonly GrainClass[], parts: Parts): Map<string, GrainType> {
  const types = new Map<string, GrainType>();
  for (const type of new Set(classes)) {
    checkClass(type);
    const other = types.get(type.type)?.class;
    if (other !== undefined)
      throw new MillraceError('INVALID_GRAIN', `${other.name} and ${type.name} both have the type "${type.type}".`);
    types.set(type.type, new GrainType(type.type, type, parts));
  }
  return types;
}

function checkClass(type: GrainClass): void {
  const name = type.name || 'A grain class';
  if (!(type.prototype instanceof Grain)) {
    const why = extendsAnyGrain(type.prototype)
      ? `extends the Grain of another copy of Millrace than the silo's. ${ONE_COPY_ADVICE}`
      : 'does not extend Grain.';
    throw new MillraceError('INVALID_GRAIN', `${name} ${why}`);
  }
  if (Array.isArray(type.implicit) && type.implicit.some((entry) => isOtherCopys(entry?.stream ?? entry))) {
    const message = `${name}.implicit lists a stream that another copy of Millrace defined. ${ONE_COPY_ADVICE}`;
    throw new MillraceError('INVALID_GRAIN', message);
  }
  if (!Object.hasOwn(type, 'type')) {
    throw new MillraceError(
      'INVALID_GRAIN',
      `${name} needs a type of its own, not an inherited one, such as: static type = 'device'.`,
    );
  }
  identifier(type.type, `${name}.type`);
  classOptions(type.options ?? {}, `${name}.options`);
  const { statelessWorkers, perSilo, placement, store } = type.options ?? {};
  const stateless = statelessWorkers !== undefined || perSilo === true;
  if (
    stateless &&
    ((statelessWorkers !== undefined && perSilo) || (placement ?? store) !== undefined || type.implicit?.length)
  ) {
    const message = `${name} is a stateless worker or a per-silo grain. It cannot be both, or have a placement, a store or implicit subscriptions.`;
    throw new MillraceError('INVALID_GRAIN', message);
  }
}
