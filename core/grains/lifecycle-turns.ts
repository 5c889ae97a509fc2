import { messageOf } from '../errors.ts';
import type { DeactivationReason } from './activation.ts';
import type { GrainHost } from './host.ts';
import { Turn } from './turn.ts';
import type { Access, Work } from './work.ts';

/** Constructs the grain and runs `onActivate`. The work that needed it goes next, or fails with its error. */
export class ActivateTurn extends Turn {
  #trigger: Work | undefined;

  constructor(trigger: Work) {
    super();
    this.#trigger = trigger;
    this.parent = trigger.parent;
    this.context = trigger.context;
    // Time that the trigger has waited under a timeout of its own must not count against the type's.
    this.since = trigger.isRequest && trigger.timeoutMs === undefined ? trigger.since : 0;
  }

  get trigger(): Work | undefined {
    return this.#trigger;
  }

  override get title(): string {
    return 'onActivate';
  }

  override get access(): Access {
    return 'lifecycle';
  }

  protected override run(host: GrainHost): unknown {
    return host.activate().start();
  }

  protected override ended(host: GrainHost, threw: boolean): void {
    if (threw) {
      host.dropActivation();
    } else if (this.#trigger !== undefined) {
      if (this.#trigger.isRequest && this.#trigger.timeoutMs === undefined) this.#trigger.since = this.since;
      host.enqueueFirst(this.#trigger);
      this.#trigger = undefined;
    }
  }

  protected override resolve(): void {}

  protected override reject(error: unknown): void {
    this.#trigger?.fail(error);
  }
}

/** Runs `onDeactivate` and lets the activation go, even if the hook throws. */
export class DeactivateTurn extends Turn {
  readonly #owner: GrainHost;
  readonly #reason: DeactivationReason;
  #ran = false;

  constructor(host: GrainHost, reason: DeactivationReason) {
    super();
    this.#owner = host;
    this.#reason = reason;
  }

  override get title(): string {
    return 'onDeactivate';
  }

  override get access(): Access {
    return 'lifecycle';
  }

  override get isRequest(): boolean {
    return false;
  }

  override needsActivation(): boolean {
    return false;
  }

  protected override run(host: GrainHost): unknown {
    this.#ran = host.active;
    return host.active ? host.activation.deactivate(this.#reason) : undefined;
  }

  protected override ended(host: GrainHost): void {
    host.dropActivation();
  }

  protected override resolve(): void {}

  protected override reject(error: unknown): void {
    if (this.#ran) reportFailedHook(this.#owner, error);
  }
}

export function reportFailedHook(host: GrainHost, error: unknown): void {
  host.type.logger.error(
    { grain: host.label, error: messageOf(error) },
    'onDeactivate failed, and its changes were not stored.',
  );
}
