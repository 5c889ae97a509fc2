// The `namespace` and `keyField` options, which mean the same for Kafka records and for Azure messages.
import { MillraceError, messageOf, quote } from '../../core/errors.ts';
import type { Rule } from '../../core/options.ts';
import { namespaceRule } from '../../core/schemas/definition.ts';
import { type Key, keyText } from '../../core/values/keys.ts';

/** Why something that another program wrote cannot be delivered. */
export interface Fault {
  readonly fault: string;
}

export const oneNamespace: Rule = (value, path) => {
  namespaceRule(value, path);
  if ((value as string).includes('*')) {
    throw new MillraceError('INVALID_OPTION', `${path} must be one namespace, not a pattern.`);
  }
};

const member = (value: unknown, name: string): unknown =>
  typeof value === 'object' && value !== null && Object.hasOwn(value, name) ? Reflect.get(value, name) : undefined;

/** The stream key in a decoded body. A field with dots in its own name comes before a path through nested objects. */
export function keyIn(body: unknown, field: string): string | Fault {
  const key = member(body, field) ?? field.split('.').reduce(member, body);
  if (key === undefined || key === null) return { fault: `There is no field ${quote(field)} to take the key from.` };
  try {
    return keyText(key as Key);
  } catch (error) {
    return { fault: `The field ${quote(field)} is not a key. ${messageOf(error)}` };
  }
}
