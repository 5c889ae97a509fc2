import type { GrainHost } from '../grains/host.ts';
import type { Access } from '../grains/work.ts';
import type { Activation } from '../model/activation.ts';
import type { CallTurn } from './call-turn.ts';

/** A callable method, or a step of a streaming one. */
export interface Method {
  readonly name: string;
  readonly access: Access;
  readonly oneWay: boolean;
  readonly immutable: boolean;
  readonly timeoutMs: number | undefined;
  /** A step of a stream, which the interceptors have seen opened and are not shown again. */
  readonly step: boolean;
  invoke(activation: Activation, args: unknown[], turn: CallTurn): unknown;
  /** Runs when the call arrives, ahead of the turns that are waiting. */
  arrive?(host: GrainHost, args: unknown[]): void;
}
