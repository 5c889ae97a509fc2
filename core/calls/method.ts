import type { Activation } from '../grains/activation.ts';
import type { GrainType } from '../grains/grain-type.ts';
import type { GrainHost } from '../grains/host.ts';
import type { Access, Work } from '../grains/work.ts';
import type { CallChain } from './chain.ts';

/** A callable method, or a step of a streaming one. */
export interface Method {
  readonly name: string;
  readonly access: Access;
  readonly oneWay: boolean;
  readonly immutable: boolean;
  readonly timeoutMs: number | undefined;
  /** A step of a stream, which the interceptors have seen opened and are not shown again. */
  readonly step: boolean;
  invoke(activation: Activation, args: unknown[], turn: CallWork): unknown;
  /** Runs when the call arrives, ahead of the turns that are waiting. */
  arrive?(host: GrainHost, args: unknown[]): void;
}

/** A call's turn, with its caller's signal. */
export type CallWork = Work & { readonly signal: AbortSignal | undefined };

/** A grain type as its callers see it. */
export interface CallableType {
  readonly type: GrainType;
  readonly methods: ReadonlyMap<string, Method>;
  readonly incoming: CallChain;
  readonly outgoing: CallChain;
}
