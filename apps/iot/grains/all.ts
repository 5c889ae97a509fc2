import type { Threshold } from '../thresholds.ts';
import { deviceWatching } from './device.ts';
import { Fleet } from './fleet.ts';
import { Source } from './source.ts';
import { Trail } from './trail.ts';

export const iotGrains = (thresholds: readonly Threshold[]) => [Source, Trail, deviceWatching(thresholds), Fleet];
