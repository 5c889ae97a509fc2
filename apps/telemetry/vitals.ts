import { monitorEventLoopDelay } from 'node:perf_hooks';
import { getHeapStatistics } from 'node:v8';
import { type HealthCheckResult, type Limits, verdict } from './checks.ts';

const WINDOW_MS = 5000;
const RESOLUTION_MS = 20;

const rounded = (value: number): number => Math.round(value * 1000) / 1000;
const percent = (share: number): string => `${Math.round(share * 100)}%`;

/** The process's own health, over the last whole window, so that it does not depend on how often it is asked for. */
export class Vitals {
  readonly #delays = monitorEventLoopDelay({ resolution: RESOLUTION_MS });
  readonly #timer = setInterval(() => this.#sample(), WINDOW_MS).unref();
  #began = { cpu: process.cpuUsage(), loop: performance.eventLoopUtilization(), atMs: performance.now() };
  #last = { cores: 0, busy: 0, p99Ms: 0, maxMs: 0 };

  constructor() {
    this.#delays.enable();
  }

  /** None is ever `Unhealthy`: restarting a busy silo, or moving its work to the others, only spreads the overload. */
  checks(limits: Limits): Record<string, HealthCheckResult> {
    const { cores, busy, p99Ms, maxMs } = this.#last;
    const { used_heap_size: heapBytes, heap_size_limit: heapLimitBytes } = getHeapStatistics();
    const residentBytes = process.memoryUsage.rss();
    const used = Math.max(heapBytes / heapLimitBytes, residentBytes / (process.constrainedMemory() || Infinity));
    return {
      cpu: verdict('Degraded', busy > limits.cpu && `The main thread is ${percent(busy)} busy.`, { busy, cores }),
      memory: verdict('Degraded', used > limits.memory && `${percent(used)} of the memory is in use.`, {
        heapBytes,
        heapLimitBytes,
        residentBytes,
      }),
      eventLoop: verdict('Degraded', p99Ms > limits.eventLoopDelayMs && `The event loop is ${p99Ms} ms late.`, {
        p99Ms,
        maxMs,
      }),
    };
  }

  close(): void {
    clearInterval(this.#timer);
    this.#delays.disable();
  }

  #sample(): void {
    const { cpu, loop, atMs } = this.#began;
    const { user, system } = process.cpuUsage(cpu);
    const lateMs = (nanoseconds: number): number => Math.max(0, Math.round(nanoseconds / 1e6 - RESOLUTION_MS));
    this.#last = {
      cores: rounded((user + system) / 1000 / (performance.now() - atMs)),
      busy: rounded(performance.eventLoopUtilization(loop).utilization),
      p99Ms: lateMs(this.#delays.percentile(99)),
      maxMs: lateMs(this.#delays.max),
    };
    this.#delays.reset();
    this.#began = { cpu: process.cpuUsage(), loop: performance.eventLoopUtilization(), atMs: performance.now() };
  }
}
