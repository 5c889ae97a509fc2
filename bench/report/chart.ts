import type { FigureResult, Report } from '../results.ts';
import { rounded } from './text.ts';

const WIDTH = 900;
const PLOT = { left: 430, right: 810, top: 64 };
const ROW_HEIGHT = 40;
const COLOUR = { ink: '#1f2328', faint: '#59636e', grid: '#d8dee4', met: '#0969da', missed: '#bc4c00' };

interface Bar {
  readonly figure: FigureResult;
  readonly ratio: number;
  readonly target: number | undefined;
}

const escaped = (text: string): string => text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);

const label = (x: number, y: number, text: string, attributes = ''): string =>
  `<text x="${x}" y="${y}"${attributes}>${escaped(text)}</text>`;

const line = (x1: number, y1: number, x2: number, y2: number, colour: string, width = 1): string =>
  `<path d="M${x1} ${y1}L${x2} ${y2}" stroke="${colour}" stroke-width="${width}"/>`;

/** Only rates, so that further right is always better. */
function barsOf({ rows }: Report): Bar[] {
  return rows
    .flatMap((row) => (row.status === 'ok' ? row.figures : []))
    .flatMap((figure) => {
      const { ratio, target, unit } = figure;
      if (ratio === undefined || !unit.endsWith('/s')) return [];
      if (target !== undefined && !('atLeast' in target)) return [];
      return { figure, ratio: ratio.median, target: target?.atLeast };
    });
}

/** Ratios on a logarithmic scale, each as a bar from parity, so that half and double look equally far from it. */
export function chart(report: Report): string {
  const bars = barsOf(report);
  const powers = bars.flatMap(({ ratio, target = 1 }) => [Math.log2(ratio), Math.log2(target)]);
  const [lowest, highest] = [Math.floor(Math.min(-1, ...powers)), Math.ceil(Math.max(1, ...powers))];
  const xOf = (ratio: number): number =>
    Math.round(PLOT.left + ((Math.log2(ratio) - lowest) / (highest - lowest)) * (PLOT.right - PLOT.left));
  const bottom = PLOT.top + bars.length * ROW_HEIGHT;
  const height = bottom + 52;
  const small = ` font-size="11" fill="${COLOUR.faint}"`;

  const grid = Array.from({ length: highest - lowest + 1 }, (_, step) => 2 ** (lowest + step)).flatMap((ratio) => [
    line(xOf(ratio), PLOT.top, xOf(ratio), bottom, ratio === 1 ? COLOUR.faint : COLOUR.grid),
    label(xOf(ratio), bottom + 16, ratio < 1 ? `1/${1 / ratio}` : `${ratio}×`, `${small} text-anchor="middle"`),
  ]);
  const rows = bars.flatMap(({ figure, ratio, target }, index) => {
    const y = PLOT.top + (index + 0.5) * ROW_HEIGHT;
    const colour = figure.isMet === false ? COLOUR.missed : COLOUR.met;
    return [
      label(16, y - 2, figure.work),
      label(16, y + 12, `against ${figure.yardstick?.name}`, small),
      line(xOf(1), y, xOf(ratio), y, colour, 3),
      `<circle cx="${xOf(ratio)}" cy="${y}" r="6" fill="${colour}"/>`,
      ...(target === undefined ? [] : [line(xOf(target), y - 11, xOf(target), y + 11, COLOUR.ink, 2)]),
      label(WIDTH - 16, y + 4, `${rounded(ratio)}×`, ` text-anchor="end" font-weight="600" fill="${colour}"`),
    ];
  });

  const title = "Millrace's rate as a multiple of its yardstick's";
  return `${[
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" role="img" font-family="system-ui, sans-serif" font-size="13" fill="${COLOUR.ink}">`,
    `<title>${title}</title>`,
    `<rect width="${WIDTH}" height="${height}" rx="6" fill="#fff"/>`,
    label(16, 28, title, ' font-size="16" font-weight="600"'),
    label(
      16,
      46,
      'Further right is better. A dot is the median, orange where it misses the target, which is the black mark.',
      small,
    ),
    ...grid,
    ...rows,
    label(16, height - 12, report.machine, small),
    '</svg>',
  ].join('\n')}\n`;
}
