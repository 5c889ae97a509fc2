// Cuts the input of `publish` into events. Each is sent as it was written, and only parsed to see that it is JSON.
import { JsonSplitter } from '../shared/json-splitter.ts';
import { HEAP_BYTES, weighJson } from '../shared/memory.ts';
import { Failure } from './failure.ts';
import { linesOf } from './lines.ts';

const MAX_EVENT_LENGTH = 16 * 2 ** 20;

/** An event as JSON on one line, and where in the input it was. */
export interface Event {
  readonly json: string;
  readonly place: string;
}

const invalid = (message: string): Failure => new Failure('INVALID_ARGUMENT', message);

function checkLength(json: string, place: string): void {
  if (json.length <= MAX_EVENT_LENGTH) return;
  const limit = `An event may have ${MAX_EVENT_LENGTH} characters, and ${place} has more.`;
  throw new Failure('TOO_LARGE', `${limit} If it is an array of events, give --batch.`);
}

function faultOf({ json, place }: Event): string | undefined {
  checkLength(json, place);
  if (weighJson(json) > HEAP_BYTES / 4)
    throw new Failure('TOO_LARGE', `Once parsed, ${place} would take over a quarter of the heap.`);
  try {
    JSON.parse(json);
    return undefined;
  } catch (error) {
    return (error as Error).message;
  }
}

/** Outside its strings, which cannot hold one, a line break means nothing to JSON. */
function checked(json: string, place: string, complaint: string): Event {
  const fault = faultOf({ json, place });
  if (fault !== undefined) throw invalid(`${complaint}: ${fault}.`);
  return { json: json.replace(/[\r\n]/g, ' '), place };
}

/** The input is JSON Lines if its first line is JSON, and one document if not. Events come in groups, as they arrive. */
export async function* readValues(chunks: AsyncIterable<string>): AsyncGenerator<Event[]> {
  let document: string | undefined;
  let [number, isLines] = [0, false];
  for await (const lines of linesOf(chunks, MAX_EVENT_LENGTH)) {
    const events: Event[] = [];
    let next = 0;
    for (; next < lines.length && document === undefined; next++) {
      const event = { json: lines[next] as string, place: `line ${++number}` };
      if (event.json.trim() === '') continue;
      const fault = faultOf(event);
      if (fault === undefined) {
        events.push(event);
        isLines = true;
      } else if (isLines) {
        yield events;
        throw invalid(`Line ${number} is not JSON: ${fault}.`);
      } else document = event.json;
    }
    if (document !== undefined && next < lines.length) document += `\n${lines.slice(next).join('\n')}`;
    checkLength(document ?? '', 'the value');
    yield events;
  }
  if (document !== undefined) yield [checked(document, 'the value', 'The input is neither JSON nor JSON Lines')];
}

/** The members of one JSON array of any length. */
export async function* readMembers(chunks: AsyncIterable<string>): AsyncGenerator<Event[]> {
  const notArray = (): Failure => invalid('With --batch, the input must be one JSON array.');
  const events: Event[] = [];
  let [count, isOpen, isClosed] = [0, false, false];
  const splitter = new JsonSplitter({
    maxLength: MAX_EVENT_LENGTH,
    isLenient: false,
    startsValue(character) {
      if (isOpen) return true;
      if (character === '[' && !isClosed) isOpen = true;
      else if (character.trim() !== '') throw notArray();
      return false;
    },
    isSeparator: (character) => character === ',' || character === ']',
    onValue(text, _line, separator) {
      const json = text.trim();
      if (separator === ']') [isOpen, isClosed] = [false, true];
      if (isClosed && count === 0 && json === '') return;
      events.push(checked(json, `member ${++count}`, `Member ${count} is not JSON`));
    },
  });
  for await (const chunk of chunks) {
    try {
      splitter.push(chunk);
    } finally {
      // Those before a bad member are published, as the lines before a bad line are.
      yield events.splice(0);
    }
    checkLength(splitter.openValue?.text ?? '', `member ${count + 1}`);
  }
  if (!isClosed) throw isOpen ? invalid(`The array is cut short, in member ${count + 1}.`) : notArray();
}
