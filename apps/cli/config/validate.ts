import {
  ArrayNotEmpty,
  IsArray,
  IsBoolean,
  IsIn,
  IsInt,
  IsNotEmpty,
  IsPositive,
  IsString,
  Matches,
  Max,
  Min,
  ValidateIf,
  validateSync,
} from 'class-validator';
import { quoted } from '../../shared/terminal.ts';
import { ALL_KEYS, type Config, type Key, type KeySpec, specOf, variableOf } from './keys.ts';
import { invalid, type Layers, type Setting } from './layers.ts';

function rulesOf({ kind, choices, min = 0, max }: KeySpec): [expected: string, ...rules: PropertyDecorator[]] {
  if (choices !== undefined) return [`one of ${choices.join(', ')}`, IsIn(choices)];
  switch (kind) {
    case 'text':
      return ['text that is not empty', IsString(), IsNotEmpty()];
    case 'name':
      return ['1 to 100 letters, digits, ".", "_" or "-"', Matches(/^[A-Za-z0-9][\w.-]{0,99}$/)];
    case 'flag':
      return ['true or false', IsBoolean()];
    case 'list':
      return ['a list of texts', IsArray(), ArrayNotEmpty(), IsString({ each: true }), IsNotEmpty({ each: true })];
    case 'share':
      return ['a positive number or "Infinity"', IsPositive()];
    case 'limit':
      return ['a positive integer or "Infinity"', ValidateIf((_, value) => value !== Infinity), IsInt(), Min(1)];
    case 'integer': {
      const range = max === undefined ? `of at least ${min}` : `from ${min} to ${max}`;
      return [`an integer ${range}`, IsInt(), Min(min), Max(max ?? Number.MAX_SAFE_INTEGER)];
    }
  }
}

/** It has a property for each key, with that key's rules. */
class Settings {}

for (const key of ALL_KEYS) {
  const [, ...rules] = rulesOf(specOf(key));
  for (const rule of rules) rule(Settings.prototype, key);
}

function complaint(key: Key, { value, source }: Setting): string {
  const spec = specOf(key);
  const shown =
    typeof value === 'string' ? quoted(value) : typeof value === 'object' && value ? undefined : String(value);
  return `${key} (from ${source}) must be ${rulesOf(spec)[0]}${spec.secret || !shown ? '' : `, but is ${shown}`}.`;
}

/** Keys that are sound alone, but not together. To ignore a server's settings would quietly keep data somewhere else. */
function* conflicts(config: Config, { settings }: Layers): Generator<string> {
  const at = (key: Key): string => `${key} (from ${settings.get(key)?.source})`;
  const choices = [
    ['store.kind', 'mongodb', 'mongodb.url'],
    ['streams.kind', 'kafka', 'kafka.brokers', 'kafka.topic'],
    ['streams.kind', 'azure-queue', 'azureQueue.connectionString', 'azureQueue.queues'],
  ] as const;
  for (const [kind, choice, ...needed] of choices) {
    for (const key of needed) {
      if (config[kind] === choice && config[key] === undefined)
        yield `${at(kind)} is ${choice}, which needs ${key}. Set it in a file, or as ${variableOf(key)}.`;
    }
    if (config[kind] === undefined && config[needed[0]] !== undefined)
      yield `${at(needed[0])} is set, but ${kind} is not. Set it to ${choice}, or to what you mean to use.`;
  }
  const lacking: readonly (readonly [Key, boolean, string])[] = [
    ['kafka.username', config['kafka.password'] === undefined, 'needs kafka.password'],
    ['kafka.password', config['kafka.username'] === undefined, 'needs kafka.username'],
    ['cluster.advertise', config.silos > 1, 'names one silo, so silos must be 1'],
    ['cluster.enabled', !config['cluster.enabled'] && config.silos > 1, 'is false, so silos must be 1'],
    ...(['cluster.host', 'cluster.port', 'cluster.advertise'] as const).map(
      (key) => [key, config['cluster.enabled'] === undefined && config.silos === 1, 'needs cluster.enabled'] as const,
    ),
    ...(['retention.maxAgeMs', 'retention.maxBytes'] as const).map(
      (key) => [key, config['streams.kind'] === 'kafka', "is not for Kafka: set the topic's own retention"] as const,
    ),
    ...(['streams.namespace', 'streams.keyField'] as const).map(
      (key) => [key, (config['streams.kind'] ?? 'store') === 'store', 'is only for Kafka and Azure Queue'] as const,
    ),
  ];
  for (const [key, isWrong, why] of lacking) if (config[key] !== undefined && isWrong) yield `${at(key)} ${why}.`;
}

/** Throws with every mistake at once, each with its key and its source. */
export function validate(layers: Layers): Config {
  const values = Object.fromEntries([...layers.settings].map(([key, { value }]) => [key, value]));
  const errors = validateSync(Object.assign(new Settings(), values), { skipUndefinedProperties: true });
  const wrong = errors.map(({ property }) =>
    complaint(property as Key, layers.settings.get(property as Key) as Setting),
  );
  const config = values as Config;
  const mistakes = wrong.length > 0 ? wrong : [...conflicts(config, layers)];
  return mistakes.length > 0 ? invalid(mistakes.join('\n')) : config;
}
