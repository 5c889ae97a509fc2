// Which fields an error, a Date or another built-in kind has of its own.
import type { ClassRegistry } from './context.ts';
import { Loss } from './losses.ts';
import { isOrdinaryName } from './shape.ts';

/** Finding a list's named fields means listing all its indexes too. */
const MAX_SEARCHED_LENGTH = 2 ** 20;
const ERROR_TEXTS = ['name', 'message', 'stack'];

export const isEnumerable = (value: object, field: string): boolean =>
  Object.prototype.propertyIsEnumerable.call(value, field);

export const isIndex = (field: string): boolean => String(Number(field) >>> 0) === field;

export function namedFields(value: object, classes: ClassRegistry): string[] {
  const length = Array.isArray(value) || ArrayBuffer.isView(value) ? (value as unknown[]).length : 0;
  if (length === 0) return Object.keys(value);
  if (length <= MAX_SEARCHED_LENGTH) return Object.keys(value).filter((field) => !isIndex(field));
  classes.warnOnce(Loss.fieldsOfLongList(value));
  return [];
}

/** Those that an error's data has a place for, and those that the data alone would not bring back as they were. */
export function errorFields(error: Error): { inData: string[]; others: string[] } {
  const inData: string[] = [];
  const others: string[] = [];
  for (const field of Object.getOwnPropertyNames(error)) {
    const { enumerable = false, value } = Object.getOwnPropertyDescriptor(error, field) as PropertyDescriptor;
    if (!enumerable && typeof value === 'function') continue;
    const isText = ERROR_TEXTS.includes(field);
    let fits = enumerable && isOrdinaryName(field);
    if (isText) fits = typeof Reflect.get(error, field) === 'string';
    else if (field === 'cause') fits = !enumerable && value instanceof Error;
    if (fits) inData.push(field);
    // The data's name, message and stack come back hidden, so one that was assigned is needed once more.
    if (!fits || (isText && enumerable)) others.push(field);
  }
  return { inData, others };
}
