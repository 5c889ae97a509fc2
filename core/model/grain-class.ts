import type { Method } from '../calls/method.ts';
import { placementRule } from '../cluster/placement.ts';
import { extendsAnyGrain, ONE_COPY_ADVICE, STREAM_OPTIONS } from '../copies.ts';
import { MillraceError } from '../errors.ts';
import type { TypeSpec } from '../grains/grain-type.ts';
import { bound, flag, identifier, integer, isObject, rule, shape } from '../options.ts';
import { Definition } from '../schemas/definition.ts';
import type { GrainClass } from './grain.ts';
import { Grain } from './grain.ts';
import { interceptorsRule } from './interceptors.ts';
import { methodsOf } from './method-table.ts';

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

const isOtherCopys = (stream: unknown): boolean => !(stream instanceof Definition) && STREAM_OPTIONS in Object(stream);

/** A grain class that has been checked, with its callable methods. */
export interface CheckedClass {
  readonly class: GrainClass;
  readonly methods: ReadonlyMap<string, Method>;
}

/** Checks the classes that a silo is given. */
export function checkClasses(classes: readonly GrainClass[]): CheckedClass[] {
  const checked = new Map<string, CheckedClass>();
  for (const type of new Set(classes)) {
    checkClass(type);
    const other = checked.get(type.type)?.class;
    if (other !== undefined)
      throw new MillraceError('INVALID_GRAIN', `${other.name} and ${type.name} both have the type "${type.type}".`);
    checked.set(type.type, { class: type, methods: methodsOf(type) });
  }
  return [...checked.values()];
}

/** The silo's own values of the options that a type can override. */
export type TypeDefaults = Pick<TypeSpec, 'idleMs' | 'callTimeoutMs' | 'maxMailbox' | 'checksState'>;

/** With no class, it describes a type that only the store mentions. */
export function specOf(
  name: string,
  checked: CheckedClass | undefined,
  defaults: TypeDefaults,
): Omit<TypeSpec, 'activate'> {
  const options = checked?.class.options ?? {};
  const perSilo = options.perSilo === true;
  return {
    name,
    store: options.store,
    idleMs: perSilo ? Number.POSITIVE_INFINITY : (options.idleMs ?? defaults.idleMs),
    callTimeoutMs: options.callTimeoutMs ?? defaults.callTimeoutMs,
    maxMailbox: options.maxMailbox ?? defaults.maxMailbox,
    workers: perSilo ? 1 : (options.statelessWorkers ?? 0),
    perSilo,
    plainAccess: options.reentrant ? 'shared' : 'alone',
    overlaps:
      options.reentrant === true || [...(checked?.methods.values() ?? [])].some(({ access }) => access !== 'alone'),
    checksState: defaults.checksState,
  };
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
