import { GrainStreamHandle } from '../streams/grain-stream.ts';
import type { Publication, StreamLocation } from '../streams/publisher.ts';
import type { Activation } from './activation.ts';

/** A grain's stream that a failed turn's code cannot publish to, even where a publish needs no turn. */
export class GuardedStream<T> extends GrainStreamHandle<T> {
  readonly #activation: Activation;

  constructor(activation: Activation, location: StreamLocation) {
    super(activation, location);
    this.#activation = activation;
  }

  protected override send(publication: Publication): Promise<void> {
    this.#activation.refuseLeftovers();
    return super.send(publication);
  }
}
