import { getHeapStatistics } from 'node:v8';

/** The limit of this process's heap, which `--max-old-space-size` sets. */
export const HEAP_BYTES = getHeapStatistics().heap_size_limit;

const [OBJECT_BYTES, NAME_BYTES, VALUE_BYTES] = [64, 48, 16];
const [QUOTE, BACKSLASH, COMMA, COLON, BRACE, BRACKET] = Array.from('"\\,:{[', (mark) => mark.charCodeAt(0));

/** About how much memory JSON takes once it is parsed, which for `[{},{},…]` is over twenty times its length. */
export function weighJson(text: string): number {
  let weight = text.length;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code === QUOTE) {
      for (at++; at < text.length && text.charCodeAt(at) !== QUOTE; at++) if (text.charCodeAt(at) === BACKSLASH) at++;
    } else if (code === COMMA) weight += VALUE_BYTES;
    else if (code === COLON) weight += NAME_BYTES;
    else if (code === BRACE || code === BRACKET) weight += OBJECT_BYTES;
  }
  return weight;
}
