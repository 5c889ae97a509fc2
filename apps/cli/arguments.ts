import { quoted } from '../shared/terminal.ts';
import { misuse } from './failure.ts';

/** An argument as JSON text. A plain word is a string, but what only looks like JSON is a slip, and is refused. */
export function jsonArgument(text: string): string {
  try {
    JSON.parse(text);
    return text;
  } catch (error) {
    if (/^\s*["[{]/.test(text)) misuse(`${quoted(text)} is not JSON: ${(error as Error).message}`);
    return JSON.stringify(text);
  }
}

export function limitOf(text: string | undefined): number {
  if (text === undefined) return Infinity;
  return /^[1-9]\d*$/.test(text) ? Number(text) : misuse(`--limit must be 1 or more, but is ${quoted(text)}.`);
}
