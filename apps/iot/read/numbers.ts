export type DecimalMark = '.' | ',';

/** What a cell is worth under each decimal mark: `undefined` where that mark cannot have written it. */
export type Spelling = Readonly<Record<DecimalMark, number | undefined>>;

const PLAIN = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;
const GROUPED_BY_COMMA = /^[+-]?([1-9]\d{0,2}(,\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?$/;
const GROUPED_BY_SPACE = /^[+-]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d*)?$/;
const MISSING = /^(|na|n\/a|n\.a\.|#n\/a|nan|null|nil|none|undefined|\\n|-+|–|—|\?|\.)$/i;
const LONGEST_NUMBER = 400;

export const isMissing = (cell: string): boolean => MISSING.test(cell);

/** No program writes a number as 12E45678 or 0012E4, but one hexadecimal identifier in a hundred looks so. */
const isHexWithE = (cell: string): boolean => cell.length >= 6 && /^\d{2,}e\d+$|^\de\d{4,}$/i.test(cell);

/** A number as programs write it. It may be infinite. */
export function plainNumber(cell: string): number | undefined {
  // Adding zero turns -0 into 0, which every codec keeps.
  return cell.length <= LONGEST_NUMBER && PLAIN.test(cell) && !isHexWithE(cell) ? Number(cell) + 0 : undefined;
}

const withPoint = (text: string): number | undefined =>
  plainNumber(GROUPED_BY_COMMA.test(text) ? text.replaceAll(',', '') : text);

/** A number as people and spreadsheets write it, or `undefined` for text. */
export function spellingOf(cell: string): Spelling | undefined {
  if (cell.length > LONGEST_NUMBER || !/^[-+−–(.,\d０-９－＋][^a-df-z:/]*$/i.test(cell)) return undefined;
  let text = cell
    // Full-width forms only: a general normalisation would turn 10² into 102.
    .replace(/[！-～\u00a0\u2009\u202f]/g, (character) => character.normalize('NFKC'))
    .replace(/[−–]/g, '-')
    .replace(/^\((\d[^()]*)\)$|^(\d[^-]*)-$/, '-$1$2');
  if (GROUPED_BY_SPACE.test(text)) text = text.replace(/[ '’]/g, '');
  const point = withPoint(text);
  const comma = withPoint(text.replace(/[.,]/g, (mark) => (mark === '.' ? ',' : '.')));
  return point === undefined && comma === undefined ? undefined : { '.': point, ',': comma };
}

/** The decimal mark that a spelling proves, as 12,5 and 1.234.567 prove a comma. */
export function provenMark(spelling: Spelling): DecimalMark | undefined {
  if (spelling['.'] === undefined) return ',';
  return spelling[','] === undefined ? '.' : undefined;
}
