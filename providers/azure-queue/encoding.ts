// How JSON becomes the text of a message, and back.
import { isUtf8 } from 'node:buffer';

export type Encoding = 'base64' | 'text';

/** The JSON that fits in a message of 64 KiB. */
export const maxJsonBytes = (encoding: Encoding): number => (encoding === 'base64' ? 48 : 64) * 1024;

/** Azure refuses a request of more than 131,584 bytes, of which 512 are left for the XML around the message. */
export const MAX_ESCAPED_BYTES = 128 * 1024;

const ENTITIES: Readonly<Record<string, string>> = {
  '"': '&quot;',
  "'": '&apos;',
  '&': '&amp;',
  '<': '&lt;',
  '>': '&gt;',
};

/** The size of a text message in its request, where the driver writes five characters as XML entities. */
export function escapedBytes(text: string): number {
  return Buffer.byteLength(text.replace(/["'&<>]/g, (char) => ENTITIES[char] as string));
}

/**
 * Messages travel in XML, which has no place for U+FFFE and U+FFFF, and may turn U+0085 and U+2028 into line feeds.
 * JSON has escaped the control characters already.
 */
export function xmlSafe(json: string): string {
  return json.replace(
    /[\u0085\u2028\ufffe\uffff]/g,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function toMessage(json: Uint8Array, encoding: Encoding): string {
  return Buffer.from(json).toString(encoding === 'base64' ? 'base64' : 'utf8');
}

/** A message's bytes, and either what they say or why they say nothing. */
export type Body = { readonly bytes: Buffer } & ({ readonly data: unknown } | { readonly fault: string });

function parse(bytes: Buffer): Body {
  if (!isUtf8(bytes)) return { bytes, fault: 'The message is not UTF-8 text.' };
  try {
    // Producers on .NET often put a byte-order mark first.
    return { bytes, data: JSON.parse(bytes.toString().replace(/^\ufeff/, '')) };
  } catch {
    return { bytes, fault: 'The message is not JSON.' };
  }
}

function fromBase64(text: string): Buffer | undefined {
  // Command-line encoders wrap their lines.
  const compact = text.replace(/[\r\n]/g, '');
  const bytes = Buffer.from(compact, 'base64');
  // Node skips what it cannot decode, so only the way back shows that nothing was skipped.
  return bytes.toString('base64') === compact ? bytes : undefined;
}

/** `'auto'` is never in doubt about a good message, because no base64 of JSON is JSON itself. */
export function fromMessage(text: string, encoding: Encoding | 'auto'): Body {
  const plain = encoding === 'base64' ? undefined : parse(Buffer.from(text));
  if (plain !== undefined && (encoding === 'text' || 'data' in plain)) return plain;
  const bytes = fromBase64(text);
  if (bytes === undefined) return plain ?? { bytes: Buffer.from(text), fault: 'The message is not base64.' };
  return parse(bytes);
}
