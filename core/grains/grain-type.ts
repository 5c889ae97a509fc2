import { MillraceError, quote } from '../errors.ts';
import type { Lifetime } from '../lifetime.ts';
import type { Logger } from '../ports/logger.ts';
import type { ClassRegistry, GrainAddress } from '../values/context.ts';
import type { Awaitable } from '../waiting.ts';
import type { Activation, DeactivationReason } from './activation.ts';
import type { DueIndex, GrainStorage, Lease } from './grain-storage.ts';
import type { GrainHost } from './host.ts';
import type { Ledger } from './ledger.ts';
import type { Access } from './work.ts';

/** What the kernel is told of a grain type. */
export interface TypeSpec {
  readonly name: string;
  /** Missing for a type that only the store mentions. Its outbox is still sent, but none of its code can run. */
  readonly activate: ((host: GrainHost, ledger: Ledger) => Activation) | undefined;
  readonly store: string | undefined;
  readonly idleMs: number;
  readonly callTimeoutMs: number;
  readonly maxMailbox: number;
  /** How many activations a key has in this silo, for a type that has no record. Otherwise 0. */
  readonly workers: number;
  readonly perSilo: boolean;
  /** How a timer, or a method with no options, shares the grain. */
  readonly plainAccess: Access;
  /** Whether any of its turns can run beside another. */
  readonly overlaps: boolean;
  readonly checksState: boolean;
}

/** Runs the grains that have work. */
export interface HostScheduler {
  schedule(host: GrainHost): void;
}

/** Decides which grains are in memory. */
export interface HostResidency {
  /** The fencing number under which the grain may be loaded here. */
  claim(host: GrainHost): Awaitable<number>;
  admit(host: GrainHost, urgent: boolean): boolean;
  mayActivate(host: GrainHost, urgent: boolean): boolean;
  dismiss(host: GrainHost, reason: DeactivationReason): void;
  rested(host: GrainHost): void;
  release(host: GrainHost): void;
}

/** Brings to life the values that a grain is given. */
export interface HostValues {
  readonly classes: ClassRegistry;
  reference(address: GrainAddress, holder: GrainHost): object;
}

/** The rest of the kernel. A million hosts share it through their type, and so do not each hold it. */
export interface KernelParts {
  readonly scheduler: HostScheduler;
  readonly residency: HostResidency;
  readonly dueIndex: DueIndex;
  readonly lease: Lease;
  readonly values: HostValues;
  readonly lifetime: Lifetime;
  readonly logger: Logger;
}

/** A grain type as one silo knows it, with its live grains. */
export class GrainType {
  readonly name: string;
  /** This silo has its class. */
  readonly hosted: boolean;
  readonly stateless: boolean;
  readonly idleMs: number;
  readonly callTimeoutMs: number;
  readonly maxMailbox: number;
  readonly workers: number;
  readonly perSilo: boolean;
  readonly plainAccess: Access;
  readonly overlaps: boolean;
  readonly checksState: boolean;
  readonly activate: (host: GrainHost, ledger: Ledger) => Activation;
  /** By key, or for stateless workers by number and key. */
  readonly hosts = new Map<string, GrainHost>();

  readonly storage: GrainStorage;
  readonly scheduler: HostScheduler;
  readonly residency: HostResidency;
  readonly dueIndex: DueIndex;
  readonly lease: Lease;
  readonly values: HostValues;
  readonly lifetime: Lifetime;
  readonly logger: Logger;

  constructor(spec: TypeSpec, storage: GrainStorage, parts: KernelParts) {
    this.name = spec.name;
    this.hosted = spec.activate !== undefined;
    this.stateless = spec.workers > 0;
    this.idleMs = spec.idleMs;
    this.callTimeoutMs = spec.callTimeoutMs;
    this.maxMailbox = spec.maxMailbox;
    this.workers = spec.workers;
    this.perSilo = spec.perSilo;
    this.plainAccess = spec.plainAccess;
    this.overlaps = spec.overlaps;
    this.checksState = spec.checksState;
    this.activate =
      spec.activate ??
      (() => {
        throw unknownType(spec.name);
      });
    this.storage = storage;
    this.scheduler = parts.scheduler;
    this.residency = parts.residency;
    this.dueIndex = parts.dueIndex;
    this.lease = parts.lease;
    this.values = parts.values;
    this.lifetime = parts.lifetime;
    this.logger = parts.logger;
  }

  assertStateful(action: string): void {
    if (this.stateless)
      throw new MillraceError(
        'NOT_SUPPORTED',
        `"${this.name}" runs on every silo and has no record, so it cannot ${action}.`,
      );
  }
}

export function unknownType(name: string): MillraceError {
  return new MillraceError(
    'UNKNOWN_GRAIN_TYPE',
    `No grain type is named ${quote(name)}. List its class in startSilo({ grains }).`,
  );
}
