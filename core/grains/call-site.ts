// Reads from V8's stack trace, which goes on through `await`s, how the calling code came to run. It is slow, and only
// asked about code that may be left over from a failed turn.

const MAX_FRAMES = 200;
const EMITS = new Set(['emit', 'dispatchEvent']);

/**
 * `awaited`: a running turn is waiting for the code. `orphaned`: it is a branch of a `Promise.all` or the like that
 * nobody waits for any more. `emitted`: an emitter has called it.
 */
export type CallSite = 'awaited' | 'orphaned' | 'emitted' | 'unknown';

/** Puts a frame at the end of the stack of all the code that a turn waits for. */
export async function awaitedByTurn(result: PromiseLike<unknown>): Promise<unknown> {
  return await result;
}

export function callSite(): CallSite {
  const frames = stack();
  if (frames.some((frame) => frame.isAsync() && frame.getFunctionName() === awaitedByTurn.name)) return 'awaited';
  if (typeof frames.at(-1)?.getPromiseIndex() === 'number') return 'orphaned';
  return frames.some(isEmitter) ? 'emitted' : 'unknown';
}

function isEmitter(frame: NodeJS.CallSite): boolean {
  const name = frame.getFunctionName() ?? '';
  return EMITS.has(name.slice(name.lastIndexOf('.') + 1)) || frame.getTypeName()?.endsWith('Subject') === true;
}

function stack(): NodeJS.CallSite[] {
  const { prepareStackTrace, stackTraceLimit } = Error;
  const holder: { stack?: unknown } = {};
  try {
    // Where `Error` is frozen these do nothing, and the code counts as unknown.
    Reflect.set(Error, 'stackTraceLimit', MAX_FRAMES);
    Reflect.set(Error, 'prepareStackTrace', (_: Error, frames: NodeJS.CallSite[]) => frames);
    Error.captureStackTrace(holder);
    return Array.isArray(holder.stack) ? holder.stack : [];
  } finally {
    Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
    Reflect.set(Error, 'prepareStackTrace', prepareStackTrace);
  }
}
