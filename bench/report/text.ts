import type { FigureResult, RowResult, Series } from '../results.ts';

const digits = new Intl.NumberFormat('en-US', { maximumSignificantDigits: 3 });

/** Three digits, since the runs differ by more than a fourth would say. */
export const rounded = (value: number): string => digits.format(value);

export const amount = ({ median }: Series, unit: string): string =>
  `${rounded(median)}${unit.startsWith('%') ? '' : ' '}${unit}`;

export function ratioText({ median, runs }: Series): string {
  const spread = runs.length > 1 ? ` (${rounded(Math.min(...runs))} to ${rounded(Math.max(...runs))})` : '';
  return `${rounded(median)}×${spread}`;
}

export function targetText({ target, ratio, isMet }: FigureResult): string {
  if (target === undefined) return 'none';
  const bound = 'atLeast' in target ? `≥ ${rounded(target.atLeast)}` : `≤ ${rounded(target.atMost)}`;
  return `${bound}${ratio === undefined ? '' : '×'}, ${isMet ? 'met' : 'missed'}`;
}

function figureLines(figure: FigureResult): string[] {
  const { work, unit, millrace, yardstick, ratio, target } = figure;
  return [
    work,
    `  Millrace   ${amount(millrace, unit)}`,
    ...(yardstick === undefined ? [] : [`  Yardstick  ${amount(yardstick, unit)}: ${yardstick.name}`]),
    ...(ratio === undefined ? [] : [`  Ratio      ${ratioText(ratio)}`]),
    ...(target === undefined ? [] : [`  Target     ${targetText(figure)}`]),
  ];
}

export function terminalLines(row: RowResult): string[] {
  const lines =
    row.status === 'ok'
      ? row.figures.flatMap(figureLines)
      : [`${row.status === 'failed' ? 'FAILED' : 'Not run'}. ${row.reason}`];
  return lines.map((line, index) => `${(index === 0 ? row.name : '').padEnd(15)}${line}`);
}
