import { quote } from '../errors.ts';
import type { GrainAddress } from '../values/context.ts';
import { protocolError } from '../wire/frames.ts';
import type { Parent } from './cycles.ts';
import type { Moved } from './moved.ts';

/** Something to do at a grain, put as plain data so that it can go to whichever silo has the grain. */
export interface GrainRequest {
  /** It picks the handler that a capability has registered. */
  readonly operation: string;
  readonly payload: unknown;
  readonly parent?: Parent | undefined;
  /** Aborts when the caller cancels. */
  readonly signal?: AbortSignal | undefined;
  /** Aborts when the sender is no longer there to hear the result. */
  readonly abandoned?: AbortSignal | undefined;
}

/** It must reach the grain's mailbox before it returns, so that requests keep their order. */
export type RequestHandler = (grain: GrainAddress, request: GrainRequest) => Promise<unknown>;

/** The way to grains that other silos may have. */
export interface RemoteGrains {
  /** The grain is certainly here, and nothing that was sent to it before is still on its way. */
  isHere(grain: GrainAddress): boolean;
  send(grain: GrainAddress, request: GrainRequest): Promise<unknown>;
  /** A request was turned away, with word of where its grain is. */
  moved(grain: GrainAddress, moved: Moved): void;
}

/** The operations that can be done at a grain of this silo. */
export class RequestHandlers {
  readonly #handlers = new Map<string, RequestHandler>();

  serve(operation: string, handler: RequestHandler): void {
    this.#handlers.set(operation, handler);
  }

  run(grain: GrainAddress, request: GrainRequest): Promise<unknown> {
    try {
      const handler = this.#handlers.get(request.operation);
      if (handler === undefined)
        throw protocolError(`There is no operation ${quote(String(request.operation))} on a grain.`);
      return handler(grain, request);
    } catch (error) {
      return Promise.reject(error);
    }
  }
}

/** Has a request done wherever its grain is. */
export type SendRequest = RequestHandler;

/** `remote` is missing for a silo that runs alone. */
export function requestSender(handlers: RequestHandlers, remote: RemoteGrains | undefined): SendRequest {
  return (grain, request) =>
    remote === undefined || remote.isHere(grain) ? handlers.run(grain, request) : remote.send(grain, request);
}
