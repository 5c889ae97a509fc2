import type { Envelope } from '../log/envelope.ts';
import type { Filter } from './filters.ts';

interface Filtered {
  readonly filter: Filter | undefined;
}

interface FieldIndex<S> {
  readonly path: readonly string[];
  readonly byValue: Map<unknown, Set<S>>;
}

/** One stream's subscribers. Those whose filters name an equality are found by the event's value, not one by one. */
export class Audience<S extends Filtered> {
  readonly all = new Set<S>();
  readonly #unindexed = new Set<S>();
  readonly #fields = new Map<string, FieldIndex<S>>();

  /** Some subscribers are found by the event's value. */
  get indexed(): boolean {
    return this.#fields.size > 0;
  }

  add(subscriber: S): void {
    this.all.add(subscriber);
    const equality = subscriber.filter?.equality;
    if (equality === undefined) {
      this.#unindexed.add(subscriber);
      return;
    }
    const name = JSON.stringify(equality.path);
    const field = this.#fields.get(name) ?? { path: equality.path, byValue: new Map() };
    this.#fields.set(name, field);
    for (const value of equality.values)
      field.byValue.set(value, (field.byValue.get(value) ?? new Set()).add(subscriber));
  }

  delete(subscriber: S): void {
    this.all.delete(subscriber);
    this.#unindexed.delete(subscriber);
    const equality = subscriber.filter?.equality;
    const name = JSON.stringify(equality?.path ?? null);
    const field = this.#fields.get(name);
    if (equality === undefined || field === undefined) return;
    for (const value of equality.values) {
      const subscribers = field.byValue.get(value);
      subscribers?.delete(subscriber);
      if (subscribers?.size === 0) field.byValue.delete(value);
    }
    if (field.byValue.size === 0) this.#fields.delete(name);
  }

  /** Each subscriber whose filter might pass the event, once. */
  candidates(event: Envelope): Iterable<S> {
    if (!this.indexed || event.entry.kind !== 'item' || event.fault !== undefined) return this.all;
    let item: unknown;
    try {
      item = event.peek();
    } catch {
      return this.all;
    }
    const groups = this.#unindexed.size > 0 ? [this.#unindexed] : [];
    for (const { path, byValue } of this.#fields.values()) {
      const values: unknown[] = [];
      if (!collect(item, path, 0, values)) return this.all;
      for (const value of values) {
        const subscribers = byValue.get(value);
        if (subscribers !== undefined) groups.push(subscribers);
      }
    }
    return groups.length <= 1 ? (groups[0] ?? []) : new Set([...new Set(groups)].flatMap((group) => [...group]));
  }
}

/** Gathers the values at a path. It gives false on finding one, such as a Date, that a filter may convert first. */
function collect(value: unknown, path: readonly string[], depth: number, found: unknown[]): boolean {
  if (Array.isArray(value) && !value.every((element) => collect(element, path, depth, found))) return false;
  const field = path[depth];
  if (field !== undefined)
    return value == null || collect((value as Record<string, unknown>)[field], path, depth + 1, found);
  if (typeof value !== 'object' || value === null) found.push(value);
  else if (!Array.isArray(value) && Object.getPrototypeOf(value) !== Object.prototype) return false;
  return true;
}
