import { type ParseArgsConfig, parseArgs } from 'node:util';
import { MillraceError } from 'millrace';

export function refuse(message: string): never {
  throw new MillraceError('INVALID_OPTION', message);
}

/** `parseArgs`, whose advice after its first sentence is about its own syntax and not the app's. */
export function parseFlags<Config extends ParseArgsConfig>(config: Config): ReturnType<typeof parseArgs<Config>> {
  try {
    return parseArgs(config);
  } catch (error) {
    return refuse(`${(error as Error).message.split(/\.\s/)[0]}.`);
  }
}
