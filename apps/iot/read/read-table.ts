import { type CsvRecord, CsvRecords } from './csv-records.ts';
import type { Line } from './lines.ts';
import { peek } from './peek.ts';
import { type ReadOptions, type Row, rejected } from './row.ts';
import { Table } from './table.ts';
import { findDelimiter } from './table-layout.ts';

const SAMPLE_LINES = 1_000;
const SAMPLE_CHARACTERS = 4 * 1024 * 1024;
/** Blank lines are held too, until the sample is whole, so they count for the memory that they take. */
const BLANK_LINE_CHARACTERS = 32;

const isTotals = ({ cells }: CsvRecord): boolean =>
  /^\s*((grand )?totals?|sum|average|gesamt|summe):?\s*$/i.test(cells.find((cell) => cell !== '') ?? '');

/** The first lines, counted so that how the input happens to be cut into chunks cannot change what is learnt. */
async function takeSample(source: AsyncIterable<Line[]>): Promise<[Line[], AsyncIterable<Line[]>]> {
  const sample: Line[] = [];
  let characters = 0;
  const { all } = await peek(source, (lines) =>
    lines.some((line) => {
      const isBlank = line.text.trim() === '';
      if (!isBlank) sample.push(line);
      characters += line.text.length + (isBlank ? BLANK_LINE_CHARACTERS : 1);
      return sample.length >= SAMPLE_LINES || characters >= SAMPLE_CHARACTERS;
    }),
  );
  return [sample, all];
}

export async function readTable(
  source: AsyncIterable<Line[]>,
  options: ReadOptions,
): Promise<{ heading: string; batches: AsyncIterable<Row[]> }> {
  const [sample, all] = await takeSample(source);
  const delimiter = options.delimiter ?? findDelimiter(sample);
  const table = new Table(new CsvRecords(delimiter).push(sample, true), delimiter, options);

  // A row labelled "Total" is held back: it is a device's if another follows, and a spreadsheet's sum if not.
  let totals: Row | undefined;
  function toRows(records: readonly CsvRecord[]): Row[] {
    const rows: Row[] = [];
    for (const record of records) {
      const row = table.read(record);
      if (row === undefined) continue;
      if (totals !== undefined) rows.push(totals);
      totals = isTotals(record) ? row : undefined;
      if (totals === undefined) rows.push(row);
    }
    return rows;
  }
  async function* batches(): AsyncGenerator<Row[]> {
    const records = new CsvRecords(delimiter);
    for await (const lines of all) yield toRows(records.push(lines));
    yield toRows(records.push([], true));
    if (totals !== undefined) yield [rejected({ ...totals, open: true }, 'it is a row of totals')];
  }
  return { heading: table.heading, batches: batches() };
}
