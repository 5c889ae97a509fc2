import { printable } from '../shared/terminal.ts';

/** The flags that were given. Each command's table says which it can have. */
export interface Flags {
  readonly json?: boolean;
  readonly config?: string;
  readonly env?: string;
  readonly set?: readonly string[];
  readonly 'data-dir'?: string;
  readonly silos?: string;
  readonly port?: string;
  readonly 'log-level'?: string;
  readonly 'accept-loss'?: readonly string[];
  readonly file?: string;
  readonly batch?: boolean;
  readonly id?: string;
  readonly from?: string;
  readonly after?: string;
  readonly last?: string;
  readonly filter?: string;
  readonly provider?: string;
  readonly limit?: string;
  readonly all?: boolean;
  readonly typescript?: boolean;
}

/** A command gives its exit code, or nothing for 0. */
export type Action = (args: readonly string[], flags: Flags) => Promise<number | undefined> | Promise<void>;

/** Prints a result: as one line of JSON, or as lines for people. Nothing in either can steer the terminal. */
export function print(flags: Flags, result: unknown, lines: readonly string[]): void {
  const chosen = flags.json ? [JSON.stringify(result)] : lines;
  process.stdout.write(chosen.map((line) => `${printable(line)}\n`).join(''));
}

export function table(rows: readonly (readonly unknown[])[]): string[] {
  const cells = rows.map((row) => row.map((cell) => printable(String(cell))));
  const widths = cells[0]?.map((_, column) => Math.min(40, Math.max(...cells.map((row) => row[column]?.length ?? 0))));
  return cells.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths?.[column] ?? 0))
      .join('  ')
      .trimEnd(),
  );
}
