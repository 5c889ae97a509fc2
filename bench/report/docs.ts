import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { FigureResult, Report } from '../results.ts';
import { chart } from './chart.ts';
import { amount, ratioText, targetText } from './text.ts';

const START = '<!-- figures: start -->';
const END = '<!-- figures: end -->';

const tableRow = (cells: readonly string[]): string => `| ${cells.join(' | ')} |`;

function figureRow(name: string, figure: FigureResult): string {
  const { work, unit, millrace, yardstick, ratio } = figure;
  return tableRow([
    `\`${name}\``,
    work,
    amount(millrace, unit),
    yardstick === undefined ? '' : `${yardstick.name}: ${amount(yardstick, unit)}`,
    ratio === undefined ? '' : ratioText(ratio),
    targetText(figure),
  ]);
}

function figures({ machine, runs, measureMs, rows }: Report): string {
  const headings = ['Row', 'Work', 'Millrace', 'Yardstick', 'Ratio (range)', 'Target'];
  return [
    `Measured by \`npm run bench -- --runs ${runs} --seconds ${measureMs / 1000} --write\` on ${machine}.`,
    '',
    "![Millrace's rate as a multiple of each yardstick's, beside its target](performance.svg)",
    '',
    tableRow(headings),
    tableRow(headings.map(() => '---')),
    ...rows.flatMap((row) =>
      row.status === 'ok'
        ? row.figures.map((figure) => figureRow(row.name, figure))
        : tableRow([`\`${row.name}\``, `Not run. ${row.reason}`, '', '', '', '']),
    ),
  ].join('\n');
}

/** Replaces what stands between the markers in performance.md, and draws performance.svg. */
export async function writeDocs(report: Report, docsDir: string): Promise<void> {
  const path = join(docsDir, 'performance.md');
  const page = await readFile(path, 'utf8');
  const [start, end] = [page.indexOf(START), page.indexOf(END)];
  if (start < 0 || end < start) throw new Error(`${path} needs the line ${START} and, after it, ${END}.`);
  await writeFile(join(docsDir, 'performance.svg'), chart(report));
  await writeFile(path, `${page.slice(0, start)}${START}\n${figures(report)}\n${page.slice(end)}`);
}
