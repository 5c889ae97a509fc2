import { getHeapStatistics } from 'node:v8';

/** The heap's limit, of which several defaults and bounds are a share. */
export const HEAP_BYTES: number = getHeapStatistics().heap_size_limit;
