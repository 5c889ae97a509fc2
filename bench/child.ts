import { fork, type Serializable } from 'node:child_process';
import { basename } from 'node:path';
import { fileURLToPath } from 'node:url';

const TIME_LIMIT_MS = 45 * 60_000;

/** Another of the benchmark's programs, which calls `serve`. It gets one request and gives one answer. */
export interface Child {
  readonly program: URL;
  readonly request: Serializable;
  /** Node's flags. By default this process's, so that a side which is profiled has its server profiled too. */
  readonly flags?: string[];
  readonly signal?: AbortSignal;
}

type Reply<Answer> = { readonly answer: Answer } | { readonly error: string };

/** Starts the child, runs `use` with its answer, and then ends it. */
export async function withChild<Answer, Result>(
  { program, request, flags = process.execArgv, signal }: Child,
  use: (answer: Answer) => Result | Promise<Result>,
): Promise<Result> {
  const path = fileURLToPath(program);
  // Standard output is kept for the report.
  const child = fork(path, { execArgv: flags, stdio: ['ignore', 2, 2, 'ipc'], timeout: TIME_LIMIT_MS, signal });
  const exited = new Promise((resolve) => child.once('exit', resolve));
  try {
    const reply = await new Promise<Reply<Answer>>((resolve, reject) => {
      child.on('error', reject).once('message', resolve);
      child.once('exit', (code, by) => reject(new Error(`${basename(path)} ended (${by ?? code}) with no answer.`)));
      child.send(request);
    });
    if ('error' in reply) throw new Error(reply.error);
    return await use(reply.answer);
  } finally {
    if (child.connected) child.disconnect();
    if (child.pid !== undefined) await exited;
  }
}

export const ask = <Answer>(child: Child): Promise<Answer> => withChild(child, (answer: Answer) => answer);

/** Answers the parent's request. The process ends when the parent lets go of it or dies, so none is left behind. */
export function serve<Request>(handle: (request: Request) => Promise<unknown>): void {
  process.once('disconnect', () => process.exit());
  process.once('message', (request: Request) => {
    handle(request).then(
      (answer) => process.send?.({ answer }),
      (error: unknown) => process.send?.({ error: messageOf(error) }),
    );
  });
}

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));
