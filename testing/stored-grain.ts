import { MillraceError, quote } from '../core/errors.ts';
import type { Catalog } from '../core/grains/catalog.ts';
import type { GrainHost } from '../core/grains/host.ts';
import type { State, StateOptions } from '../core/grains/state.ts';
import { perform } from '../core/grains/task-turn.ts';
import type { Work } from '../core/grains/work.ts';
import { GrainActivation } from '../core/model/activation.ts';
import { suggest } from '../core/options.ts';
import type { Reminder } from '../core/reminders/section.ts';
import { describeReminder, REMINDERS } from '../core/reminders/section.ts';
import type { GrainAddress } from '../core/values/context.ts';

type Declaration = (activation: GrainActivation) => State<unknown>;

/** An activation that is never started, and serves only to see which states the grain's fields declare. */
class Probe extends GrainActivation {
  readonly declared = new Map<string, Declaration>();

  override state<T>(name: string, initial: () => T, options?: StateOptions<T>): State<T> {
    this.declared.set(name, (activation) => activation.state(name, initial, options) as State<unknown>);
    return super.state(name, initial, options);
  }
}

/** Reads and changes a grain's record in turns of its own, without activating it or counting as a use of it. */
export class StoredGrain {
  readonly #catalog: Catalog;
  readonly #address: GrainAddress;
  #declared: ReadonlyMap<string, Declaration> | undefined;

  constructor(catalog: Catalog, address: GrainAddress) {
    this.#catalog = catalog;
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
      turn
        .read(REMINDERS)
        .map(describeReminder)
        .sort((left, right) => left.dueAt - right.dueAt),
    );
  }

  deactivate(): void {
    for (const host of this.#catalog.typeNamed(this.#address.type)?.hosts.values() ?? [])
      if (host.place === 'held' && (host.key === this.#address.key || host.type.perSilo))
        host.type.residency.dismiss(host, 'requested');
  }

  async #inTurn<T>(task: (turn: Work, host: GrainHost) => T): Promise<T> {
    const host = this.#catalog.host(this.#address);
    return perform(host, { activate: false, background: true, title: 'The test' }, (turn) => task(turn, host));
  }

  /** A cell like the grain's own, with the same initial value, version and store. */
  #cell({ ledger }: Work, host: GrainHost, name: string): State<unknown> {
    const activation = host.type.activate(host, ledger) as GrainActivation;
    if (this.#declared === undefined) {
      const probe = new Probe(host, ledger, activation.program);
      // Ended first, it starts none of the timers that a constructor may set.
      probe.end();
      probe.construct();
      this.#declared = probe.declared;
    }
    const declare = this.#declared.get(name);
    if (declare !== undefined) return declare(activation);
    const hint = suggest(String(name), [...this.#declared.keys()]);
    throw new MillraceError(
      'NOT_FOUND',
      `No field of ${host.label} declares the state ${quote(String(name))}. ${hint}`,
    );
  }
}
