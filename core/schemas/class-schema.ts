import type { ValidationError } from 'class-validator';
import libraries from '../libraries.cts';
import { isObject } from '../options.ts';
import { exploreLater, registerSchemaClass } from '../values/context.ts';
import { MAX_DEPTH } from '../values/refusal.ts';
import { isThenable } from '../waiting.ts';
import { invalidEvent, type Problem, type Validator } from './schema.ts';

/** A class with class-validator rules. `nested` names the classes of fields that have `ValidateNested`. */
export interface SchemaClass<T = object> {
  new (): T;
  /** The class of each field that has rules of its own. */
  readonly nested?: Readonly<Record<string, SchemaClass>>;
}

interface TransformerStorage {
  findTypeMetadata(target: unknown, field: string): { typeFunction?: () => unknown } | undefined;
}

/** What `validate` runs. Only it can tell whether a rule returned a promise, which `validateSync` would take for a pass. */
interface Executor {
  readonly awaitingPromises: readonly Promise<unknown>[];
  execute(object: object, schema: undefined, errors: ValidationError[]): void;
  stripEmptyErrors(errors: ValidationError[]): ValidationError[];
}

/** What is worked out once for each class. */
interface Plan {
  readonly nested: Map<string, SchemaClass>;
}

// class-validator is slow to import, so only a program that uses a schema class loads it.
const library = libraries.classValidator;

const MAX_KNOWN_FIELD_LISTS = 256;
/** Their bounds are often the present time. */
const TIMED_RULES = ['minDate', 'maxDate'];

let ExecutorClass: (new () => Executor) | undefined;

function newExecutor(): Executor {
  ExecutorClass ??= libraries.validationExecutor() as new () => Executor;
  return new ExecutorClass();
}

/** The class that class-transformer's `@Type` gave a field, in programs that use that library. */
function transformerType(type: SchemaClass, field: string): SchemaClass | undefined {
  try {
    const storage = libraries.transformerStorage() as TransformerStorage | undefined;
    return storage?.findTypeMetadata(type, field)?.typeFunction?.() as SchemaClass | undefined;
  } catch {
    return undefined;
  }
}

/** Validates with class-validator, and hands instances to handlers. */
export class ClassValidator implements Validator {
  readonly #namespace: string;
  readonly #type: SchemaClass;
  readonly #plans = new Map<SchemaClass, Plan>();
  readonly #definedAt = Date.now();
  /** The lists of fields of the items that have passed a recheck. */
  readonly #knownFields = new Set<string>();
  #library: ReturnType<typeof library> | undefined;

  constructor(namespace: string, type: SchemaClass) {
    this.#namespace = namespace;
    this.#type = type;
    registerSchemaClass(namespace, type);
    exploreLater(() => this.prepare());
  }

  /** Rules may be added after `defineStream`, so plans are made on first use. */
  prepare(): ReturnType<typeof library> {
    if (this.#library === undefined) {
      this.#library = library();
      this.#plan(this.#type, this.#namespace);
    }
    return this.#library;
  }

  check(item: unknown): unknown {
    return this.#check(item, () => true);
  }

  /** Rules are slow, so they run for what was published before this release started, and for new lists of fields. */
  recheck(item: unknown, verbatim: boolean, publishedAt: number): unknown {
    if (!verbatim) return item;
    const fields = Object.keys(item ?? {}).join();
    if (publishedAt > this.#definedAt && this.#knownFields.has(fields)) return item;
    const rules = this.prepare();
    // A rule that is not the library's own may read a clock or a database.
    const checked = this.#check(item, (rule) => rule in rules && !TIMED_RULES.includes(rule));
    if (!isThenable(checked) && this.#knownFields.size < MAX_KNOWN_FIELD_LISTS) this.#knownFields.add(fields);
    return checked;
  }

  #check(item: unknown, counts: (rule: string) => boolean): unknown {
    if (!isObject(item)) throw invalidEvent(this.#namespace, [{ path: '', message: 'must be an object' }]);
    const instance = this.present(item) as object;
    const executor = newExecutor();
    const found: ValidationError[] = [];
    executor.execute(instance, undefined, found);
    const accept = (): unknown => {
      const errors = executor.stripEmptyErrors(found);
      const problems = errors.length > 0 ? problemsOf(errors, '', counts) : [];
      if (problems.length > 0) throw invalidEvent(this.#namespace, problems);
      return item;
    };
    return executor.awaitingPromises.length > 0 ? Promise.all(executor.awaitingPromises).then(accept) : accept();
  }

  present(item: unknown): unknown {
    this.prepare();
    return this.#hydrate(this.#type, item, 0);
  }

  #plan(type: SchemaClass, name: string): void {
    if (this.#plans.has(type)) return;
    const storage = library().getMetadataStorage();
    const rules = storage.getTargetValidationMetadatas(type, '', true, false);
    const nested = new Map<string, SchemaClass>();
    for (const { type: kind, propertyName } of rules) {
      const inner = kind === 'nestedValidation' && (type.nested?.[propertyName] ?? transformerType(type, propertyName));
      if (inner) nested.set(propertyName, inner);
    }
    this.#plans.set(type, { nested });
    registerSchemaClass(name, type);
    for (const [field, inner] of nested) this.#plan(inner, `${name}/${field}`);
  }

  #hydrate(type: SchemaClass, value: unknown, depth: number): unknown {
    if (depth > MAX_DEPTH)
      throw invalidEvent(this.#namespace, [{ path: '', message: `nests more than ${MAX_DEPTH} deep` }]);
    if (Array.isArray(value) && depth > 0) return value.map((element) => this.#hydrate(type, element, depth + 1));
    if (!isObject(value)) return value;

    const instance = new type() as Record<string, unknown>;
    const { nested } = this.#plans.get(type) as Plan;
    for (const field of Object.keys(value)) {
      // `constructor` decides which rules apply, and the rest of the prototype is the class's own methods and getters.
      if (field in type.prototype && !Object.hasOwn(instance, field)) continue;
      const inner = nested.get(field);
      instance[field] = inner === undefined ? value[field] : this.#hydrate(inner, value[field], depth + 1);
    }
    return instance;
  }
}

function problemsOf(errors: readonly ValidationError[], parent: string, counts: (rule: string) => boolean): Problem[] {
  return errors.flatMap((error) => {
    const path = [parent, error.property].filter((part) => part).join('.');
    const own = Object.entries(error.constraints ?? {})
      .filter(([rule]) => counts(rule))
      .map(([rule, message]) => ({
        path,
        message:
          rule === 'unknownValue'
            ? `its class has no rules${parent === '' ? '' : ', or is not named in `static nested`'}`
            : `${message} (${rule})`,
      }));
    return [...own, ...problemsOf(error.children ?? [], path, counts)];
  });
}
