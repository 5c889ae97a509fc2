import { isSpanContextValid, trace } from '@opentelemetry/api';
import { type Logger, pino } from 'pino';
import { checkOptions, having } from './options.ts';

/** From the most talkative to the least. */
export type LogLevel = 'trace' | 'debug' | 'info' | 'warn' | 'error' | 'fatal' | 'silent';

/** Options of `createLogger`. */
export interface LoggerOptions {
  /** `'info'` by default. Assign to the logger's `level` to change it later. */
  readonly level?: LogLevel | undefined;
  /** Takes each line. Standard error by default. */
  readonly destination?: { write(line: string): unknown } | undefined;
}

const LEVELS: readonly unknown[] = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'];
const SECRETS = ['password', 'secret', 'authorization', 'connectionString'];

function traceFields(): object {
  const span = trace.getActiveSpan()?.spanContext();
  return span !== undefined && isSpanContextValid(span) ? { trace_id: span.traceId, span_id: span.spanId } : {};
}

/** A pino logger for a silo: a line of JSON for each message, with the active trace's ids, and with secrets blanked. */
export function createLogger(options: LoggerOptions = {}): Logger {
  checkOptions('createLogger options', options, {
    level: [`one of ${LEVELS.join(', ')}`, (level) => LEVELS.includes(level)],
    destination: having('an object with a write method', 'write'),
  });
  return pino(
    {
      level: options.level ?? 'info',
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
      redact: [...SECRETS.flatMap((name) => [name, `*.${name}`]), '*.headers.authorization'],
      mixin: traceFields,
    },
    options.destination ?? process.stderr,
  );
}
