import type { Threshold } from '../thresholds.ts';
import { deviceWatching } from './device.ts';
import { Fleet } from './fleet.ts';
import { Source } from './source.ts';
import { Trail } from './trail.ts';

export const iotGrains = (thresholds: readonly Threshold[], silentAfterMs?: number) => [
  Source,
  Trail,
  deviceWatching(thresholds, silentAfterMs),
  Fleet,
];
