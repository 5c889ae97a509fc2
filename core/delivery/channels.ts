import { MillraceError, quote } from '../errors.ts';
import { suggest } from '../options.ts';
import type { DefinedStream } from '../schemas/definition.ts';
import { locateStream, type StreamDefinition } from '../schemas/definition.ts';
import type { Channel } from './channel.ts';
import { DurableChannel } from './durable-channel.ts';

/** A silo's channels, by provider name. */
export class Channels {
  readonly #byName = new Map<string, Channel>();

  add(channel: Channel): void {
    this.#byName.set(channel.name, channel);
  }

  get all(): Channel[] {
    return [...this.#byName.values()];
  }

  get allDurable(): DurableChannel[] {
    return this.all.filter((channel) => channel instanceof DurableChannel);
  }

  find(name: string): Channel | undefined {
    return this.#byName.get(name);
  }

  get(name: string): Channel {
    const channel = this.#byName.get(name);
    if (channel !== undefined) return channel;
    const hint = suggest(name, [...this.#byName.keys()]);
    throw new MillraceError(
      'UNKNOWN_PROVIDER',
      `No provider is named ${quote(name)} in startSilo({ providers }). ${hint}`,
    );
  }

  durable(name: string): DurableChannel {
    const channel = this.get(name);
    if (channel instanceof DurableChannel) return channel;
    throw new MillraceError(
      'NOT_SUPPORTED',
      `The provider "${name}" was durable when this event was stored, and is simple now.`,
    );
  }

  locate(stream: StreamDefinition, key: string): StreamLocation {
    const { definition, id } = locateStream(stream, key);
    return { definition, id, channel: this.get(definition.provider) };
  }
}

/** One stream, with the channel of its provider. */
export interface StreamLocation extends DefinedStream {
  readonly channel: Channel;
}
