import { once } from 'node:events';
import { printable } from '../shared/terminal.ts';

/** Writes a line to standard output, and waits while a slow reader catches up. Producers' text is escaped here. */
export async function print(line = ''): Promise<void> {
  if (!process.stdout.write(`${printable(line)}\n`)) await once(process.stdout, 'drain');
}

export const note = (line: string): void => void process.stderr.write(`${printable(line)}\n`);

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));
