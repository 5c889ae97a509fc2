import { MillraceError, quote } from '../errors.ts';
import { identifier, isObject, type Rule, rule, suggest } from '../options.ts';

declare const serviceType: unique symbol;

/** Names one of the application's services, and carries its type. */
export interface ServiceKey<T> {
  /** Its name in `startSilo({ services })`. */
  readonly name: string;
  /** Never present. */
  readonly [serviceType]?: T;
}

/** The application's services by name, or a function that finds one, such as a container's `resolve`. */
export type ServiceSource = Readonly<Record<string, unknown>> | ((name: string) => unknown);

export const serviceSource: Rule = rule(
  'an object of services or a function',
  (value) => isObject(value) || typeof value === 'function',
);

/** Declares a service that `startSilo({ services })` provides, and that grains get from `this.runtime.service`. */
export function defineService<T>(name: string): ServiceKey<T> {
  identifier(name, "A service's name");
  return Object.freeze({ name });
}

export function resolveService<T>(source: ServiceSource, key: ServiceKey<T>): T {
  const name = key?.name;
  if (typeof name !== 'string')
    throw new MillraceError('INVALID_ARGUMENT', 'Expected a service key: pass what defineService returned.');
  const service = typeof source === 'function' ? source(name) : Object.hasOwn(source, name) ? source[name] : undefined;
  if (service !== undefined) return service as T;
  const hint = typeof source === 'function' ? '' : suggest(name, Object.keys(source));
  throw new MillraceError('NOT_FOUND', `No service is named ${quote(name)} in startSilo({ services }). ${hint}`);
}
