import type { Rule } from '../options.ts';
import { callable, listOf } from '../options.ts';
import type { GrainAddress } from '../values/context.ts';
import type { RequestContext } from '../values/request-context.ts';
import { isThenable } from '../waiting.ts';

/** A call on its way. An interceptor may replace `args` and `context` before it calls `next`. */
export interface CallInfo {
  /** The grain that is called. */
  readonly grain: GrainAddress;
  readonly method: string;
  /** The grain that is calling. It is missing for a call from outside: a silo's own code, a client or the gateway. */
  readonly from?: GrainAddress | undefined;
  /** An interceptor may replace them before it calls `next`. */
  args: unknown[];
  /** An interceptor may replace it before it calls `next`. */
  context: RequestContext;
}

/** Runs around a call, a publish or a delivery. `next` runs the rest of the chain, and what the interceptor returns is the result. */
export type Interceptor<Info> = (info: Info, next: () => Promise<unknown>) => unknown;

export const chainRule: Rule = listOf(callable);

export function runChain<Info>(chain: readonly Interceptor<Info>[], info: Info, last: () => unknown): Promise<unknown> {
  const from = async (index: number): Promise<unknown> => {
    const interceptor = chain[index];
    return interceptor === undefined ? last() : interceptor(info, () => from(index + 1));
  };
  return from(0);
}

/** For a chain within a turn, which must not commit halfway because an interceptor forgot to return or await `next`. */
export function runChainInTurn<Info>(
  chain: readonly Interceptor<Info>[],
  info: Info,
  last: () => unknown,
): Promise<unknown> {
  const patient =
    (interceptor: Interceptor<Info>): Interceptor<Info> =>
    async (given, next) => {
      let running: Promise<unknown> | undefined;
      const finished = (): void => {
        running = undefined;
      };
      const returned = interceptor(given, () => {
        const rest = next();
        running = rest;
        rest.then(finished, finished);
        return rest;
      });
      const result = isThenable(returned) ? await returned : returned;
      if (running === undefined) return result;
      const inner = await running;
      return result ?? inner;
    };
  return runChain(chain.map(patient), info, last);
}

export type CallChain = readonly Interceptor<CallInfo>[];
