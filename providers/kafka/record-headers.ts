// The headers of a record that are not Millrace's own, and the trace that they continue.

import { asciiJson } from '../../core/log/entry-codec.ts';
import type { RecordHeader } from '../../core/ports/log.ts';
import { MAX_CONTEXT_CHARACTERS, parseContext } from '../../core/values/request-context.ts';
import { nameOf, textOf } from './foreign-keys.ts';
import type { RecordCursor } from './protocol/record.ts';

const MAX_HEADERS = 256;
const MAX_HEADER_BYTES = 64 * 1024;
const TRACEPARENT = /^[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}(?:-[ -~]{0,200})?$/;
/** The most that W3C Trace Context asks anyone to pass on. */
const MAX_TRACESTATE_LENGTH = 512;

export const NO_HEADERS: readonly RecordHeader[] = Object.freeze([]);

/** Gathers one record's headers, as far as they fit. It keeps no view of the batch. */
export class HeaderList {
  readonly headers: RecordHeader[] = [];
  truncated: true | undefined;
  #bytes = 0;

  add({ bytes, headerName: name, headerValue: value }: RecordCursor): void {
    const size = Math.max(0, name.length) + Math.max(0, value.length);
    if (this.headers.length >= MAX_HEADERS || this.#bytes + size > MAX_HEADER_BYTES) {
      this.truncated = true;
      return;
    }
    this.#bytes += size;
    const content =
      value.length < 0
        ? null
        : (textOf(bytes, value) ?? Buffer.from(bytes.subarray(value.start, value.start + value.length)));
    this.headers.push([textOf(bytes, name) ?? nameOf(bytes, name), content]);
  }
}

const lastText = (headers: readonly RecordHeader[], wanted: string): string | undefined => {
  const value = headers.findLast(([name]) => name === wanted)?.[1];
  return typeof value === 'string' ? value : undefined;
};

/**
 * An entry's context with its record's trace in it, or nothing if that changes nothing. A silo's own context is newer
 * than a header that it passed on, and another program's header is newer than a context that it copied.
 */
export function tracedContext(
  context: string | undefined,
  headers: readonly RecordHeader[],
  isForeign: boolean,
): string | undefined {
  const traceparent = lastText(headers, 'traceparent');
  if (traceparent === undefined || !TRACEPARENT.test(traceparent)) return undefined;
  const state = lastText(headers, 'tracestate');
  const tracestate = state && state.length <= MAX_TRACESTATE_LENGTH ? state : undefined;
  if (context === undefined) return asciiJson({ traceparent, tracestate });
  const earlier = parseContext(context);
  if (earlier?.traceparent !== undefined && !isForeign) return undefined;
  const traced = asciiJson({ ...earlier, traceparent, tracestate });
  return traced.length <= MAX_CONTEXT_CHARACTERS ? traced : undefined;
}
