import { flag, shape } from '../../core/options.ts';
import type { FilterChoice } from '../../core/ports/filter.ts';
import type { SimpleProvider } from '../../core/ports/provider.ts';
import { filterChoice } from '../../core/ports/rules.ts';

/** Options of `simpleStreams`. */
export interface SimpleStreamsOptions {
  /** If true, `next` resolves without waiting for the subscribers, and their errors go to the logger. */
  readonly fireAndForget?: boolean | undefined;
  /** The filter of each subscription that names none. */
  readonly filter?: FilterChoice | undefined;
}

/** Direct delivery: at most once, in each producer's order, with nothing stored and no rewind. */
export function simpleStreams(options: SimpleStreamsOptions = {}): SimpleProvider {
  shape({ fireAndForget: flag, filter: filterChoice })(options, 'simpleStreams options');
  return { kind: 'simple', fireAndForget: options.fireAndForget ?? false, filter: options.filter };
}
