import { once } from 'node:events';
import { findSilo } from '../admin-client.ts';
import { limitOf } from '../arguments.ts';
import { Failure, misuse } from '../failure.ts';
import { type Action, print } from '../invocation.ts';
import { linesOf, textOf } from '../lines.ts';

/** What the gateway sends in each of its Server-Sent Events. */
type Frame =
  | { readonly type: 'start' | 'gap' }
  | { readonly type: 'problem'; readonly problem: { readonly code: Failure['code']; readonly detail: string } }
  | EventFrame;

interface EventFrame {
  readonly type: 'item' | 'error' | 'complete';
  readonly token: string;
  readonly timestamp: number;
  readonly item?: unknown;
  readonly error?: { readonly message: string };
}

function describe({ type, timestamp, item, error }: EventFrame): string {
  const what = type === 'item' ? JSON.stringify(item) : type === 'error' ? `error: ${error?.message}` : type;
  return `${new Date(timestamp).toISOString()}  ${what}`;
}

export const tail: Action = async ([namespace = '', key = ''], flags) => {
  const { from, after, last, filter, provider } = flags;
  let remaining = limitOf(flags.limit);
  if ([from, after, last].filter((each) => each !== undefined).length > 1)
    misuse('Give only one of --from, --after and --last.');
  if (from !== undefined && !/^(earliest$|latest$|m1|\d)/.test(from))
    misuse('--from takes earliest, latest, a token or a time.');
  const silo = await findSilo(flags);
  const query = { from, after, last, filter };
  const response = await (provider === undefined
    ? silo.open(['streams', namespace, key], { query })
    : silo.open(['admin', 'tail'], { query: { ...query, provider, namespace, key } }));
  let ending: { code: Failure['code']; detail: string } = {
    code: 'SILO_LOST',
    detail: 'The connection to the silo has ended.',
  };
  let token = after;
  try {
    for await (const lines of linesOf(textOf(response))) {
      for (const line of lines.filter((each) => each.startsWith('data: '))) {
        const frame = JSON.parse(line.slice('data: '.length)) as Frame;
        if (frame.type === 'problem') ending = frame.problem;
        if (frame.type === 'gap') process.stderr.write('millrace: Some events were missed: this stream keeps none.\n');
        if (!('timestamp' in frame)) continue;
        print(flags, frame, [describe(frame)]);
        token = frame.token;
        if (--remaining === 0) return;
      }
      if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain');
    }
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ECONNRESET') throw error;
  }
  throw new Failure(ending.code, ending.detail + (token === undefined ? '' : ` To go on, use --after ${token}`));
};
