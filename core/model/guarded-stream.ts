import type { Publication } from '../log/publication.ts';
import type { Activation } from './activation.ts';
import { GrainStreamHandle } from './grain-stream.ts';
import type { StreamLocation } from './publisher.ts';

/** A grain's stream that a failed turn's code cannot publish to, even where a publish needs no turn. */
export class GuardedStream<T> extends GrainStreamHandle<T> {
  readonly #activation: Activation;

  constructor(activation: Activation, location: StreamLocation) {
    super(activation, location);
    this.#activation = activation;
  }

  protected override send(publication: Publication): Promise<void> {
    this.#activation.refuseFailedTurns();
    return super.send(publication);
  }
}
