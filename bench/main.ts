import { fileURLToPath } from 'node:url';
import { messageOf } from './child.ts';
import { HELP, type Plan, parseCommand } from './command-line.ts';
import { writeDocs } from './report/docs.ts';
import { terminalLines } from './report/text.ts';
import { describeMachine, type Report, type RowResult } from './results.ts';
import { runRow } from './run-row.ts';

async function run(plan: Plan): Promise<void> {
  const { runs, measureMs, isTiny } = plan;
  const interrupted = new AbortController();
  for (const name of ['SIGINT', 'SIGTERM']) process.once(name, () => interrupted.abort());
  const show = plan.asJson ? console.error : console.log;
  const rows: RowResult[] = [];
  const report: Report = { machine: describeMachine(), runs, measureMs, isTiny, rows };

  show(report.machine);
  show(isTiny ? 'A tiny run, whose figures mean nothing.' : `Medians of ${runs} ${runs === 1 ? 'run' : 'runs'}.`);
  for (const row of plan.rows) {
    const result = await runRow(row, plan, interrupted.signal);
    if (interrupted.signal.aborted) throw new Error('Interrupted.');
    rows.push(result);
    show(`\n${terminalLines(result).join('\n')}`);
  }
  if (plan.asJson) console.log(JSON.stringify(report, undefined, 2));

  const failed = rows.filter(({ status }) => status === 'failed').map(({ name }) => name);
  if (failed.length > 0)
    throw new Error(`Failed: ${failed.join(', ')}.${plan.writesDocs ? ' Nothing was written.' : ''}`);
  if (plan.writesDocs) {
    await writeDocs(report, fileURLToPath(new URL('../../docs', import.meta.url)));
    show('\nWrote docs/performance.md and docs/performance.svg.');
  }
}

let command: Plan | 'help' | undefined;
try {
  command = parseCommand(process.argv.slice(2));
  if (command === 'help') process.stdout.write(HELP);
  else await run(command);
} catch (error) {
  console.error(command === undefined ? `${messageOf(error)} See --help.` : messageOf(error));
  process.exitCode = command === undefined ? 2 : 1;
}
