import type { Logger } from '../ports/logger.ts';

const MAX_LINES_A_SECOND = 20;

/** Writes warnings and errors to standard error. Fields are JSON, so users' text cannot forge a line. */
export function defaultLogger(): Logger {
  let second = 0;
  let lines = 0;
  const write = (level: string) => (fields: object, message: string) => {
    const now = Math.floor(performance.now() / 1000);
    lines = now === second ? lines + 1 : 1;
    second = now;
    if (lines <= MAX_LINES_A_SECOND) console.error(`millrace ${level}: ${message} ${JSON.stringify(fields)}`);
    else if (lines === MAX_LINES_A_SECOND + 1) console.error('millrace: further lines of this second are left out.');
  };
  return { info() {}, warn: write('warning'), error: write('error') };
}
