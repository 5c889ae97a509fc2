// Values that are accepted though they do not come back whole, and what the logger is told of each.
import { quote } from '../errors.ts';

/** Their contents lie in no field, so listing such a class stores an empty shell. */
const OPAQUE = [RegExp, Promise, WeakMap, WeakSet, WeakRef, DataView, Number, String, Boolean, URL, URLSearchParams];

export const hasHiddenContents = (value: object): boolean => OPAQUE.some((type) => value instanceof type);

export const classNameOf = (value: object): string => String(Object.getPrototypeOf(value)?.constructor?.name);

const named = (value: object): string => quote(classNameOf(value));

export const Loss = {
  holes: 'A sparse array comes back with undefined in its holes. Keep sparse ids in a Map.',
  ofClass: (value: object): string =>
    `A ${named(value)} comes back as the built-in kind that it extends. To keep its class, list it in \`classes\`.`,
  contents: (value: object): string =>
    `A ${named(value)} comes back with its public fields, but not its built-in contents. Store those as plain data.`,
  field: (value: object, field: string): string =>
    `The field ${quote(field)} of a ${named(value)} is too large or cannot be stored, so it does not come back whole.`,
  fieldsOfLongList: (value: object): string => `A ${named(value)} this long comes back without its named fields.`,
} as const;
