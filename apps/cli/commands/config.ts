import { ALL_KEYS, specOf } from '../config/keys.ts';
import { readLayers } from '../config/layers.ts';
import { validate } from '../config/validate.ts';
import { type Action, print, table } from '../invocation.ts';

export const config: Action = async (_args, flags) => {
  const layers = readLayers(flags);
  validate(layers);
  const rows = ALL_KEYS.flatMap((key) => {
    const { value, source } = layers.settings.get(key) ?? {};
    const shown = specOf(key).secret ? '(secret)' : value === Infinity ? 'Infinity' : value;
    return source === undefined ? [] : { key, value: shown, source };
  });
  print(flags, rows, table([['KEY', 'VALUE', 'FROM'], ...rows.map(({ key, value, source }) => [key, value, source])]));
};
