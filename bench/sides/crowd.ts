import { ask } from '../child.ts';
import type { Sample, Setting } from '../row.ts';

export interface CrowdRequest {
  readonly port: number;
  readonly setting: Setting;
  /** Whether the server tells who is in the room, which has to be over before the clock starts. */
  readonly hasPresence: boolean;
}

/** Fills the server's room from another process, which is the same for both sides and is never profiled. */
export const runCrowd = (request: CrowdRequest): Promise<Sample> =>
  ask({ program: new URL('./crowd-process.js', import.meta.url), request, flags: [] });
