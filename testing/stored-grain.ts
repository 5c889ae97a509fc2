import { MillraceError, quote } from '../core/errors.ts';
import type { GrainHost } from '../core/grains/host.ts';
import type { State, StateOptions } from '../core/grains/state.ts';
import { perform } from '../core/grains/task-turn.ts';
import type { Work } from '../core/grains/work.ts';
import { Activation } from '../core/model/activation.ts';
import { suggest } from '../core/options.ts';
import { describeReminder, type Reminder, remindersIn } from '../core/reminders/reminders.ts';
import type { Services } from '../core/silo/services.ts';
import type { GrainAddress } from '../core/values/context.ts';

type Declaration = (activation: Activation) => State<unknown>;

/** An activation that is never started, and serves only to see which states the grain's fields declare. */
class Probe extends Activation {
  readonly declared = new Map<string, Declaration>();

  override state<T>(name: string, initial: () => T, options?: StateOptions<T>): State<T> {
    this.declared.set(name, (activation) => activation.state(name, initial, options) as State<unknown>);
    return super.state(name, initial, options);
  }
}

/** Reads and changes a grain's record in turns of its own, without activating it or counting as a use of it. */
export class StoredGrain {
  readonly #services: Services;
  readonly #address: GrainAddress;
  #declared: ReadonlyMap<string, Declaration> | undefined;

  constructor(services: Services, address: GrainAddress) {
    this.#services = services;
    this.#address = address;
  }

  state(name: string): Promise<unknown> {
    return this.#inTurn((turn, host) => this.#cell(turn, host, name).value);
  }

  setStates(values: Readonly<Record<string, unknown>>): Promise<void> {
    return this.#inTurn((turn, host) => {
      for (const [name, value] of Object.entries(values)) this.#cell(turn, host, name).set(value);
    });
  }

  reminders(): Promise<Reminder[]> {
    return this.#inTurn((turn) =>
      remindersIn(turn)
        .map(describeReminder)
        .sort((left, right) => left.dueAt - right.dueAt),
    );
  }

  deactivate(): void {
    const { catalog, residency } = this.#services;
    for (const host of catalog.typeNamed(this.#address.type)?.hosts.values() ?? [])
      if (host.key === this.#address.key || host.type.perSilo) residency.retire(host, 'requested');
  }

  async #inTurn<T>(task: (turn: Work, host: GrainHost) => T): Promise<T> {
    const host = this.#services.catalog.host(this.#address);
    return perform(host, { activate: false, background: true, title: 'The test' }, (turn) => task(turn, host));
  }

  /** A cell like the grain's own, with the same initial value, version and store. */
  #cell({ ledger }: Work, host: GrainHost, name: string): State<unknown> {
    if (this.#declared === undefined) {
      const probe = new Probe(host, ledger);
      // Ended first, it starts none of the timers that a constructor may set.
      probe.end();
      probe.construct();
      this.#declared = probe.declared;
    }
    const declare = this.#declared.get(name);
    if (declare !== undefined) return declare(new Activation(host, ledger));
    const hint = suggest(String(name), [...this.#declared.keys()]);
    throw new MillraceError(
      'NOT_FOUND',
      `No field of ${host.label} declares the state ${quote(String(name))}. ${hint}`,
    );
  }
}
