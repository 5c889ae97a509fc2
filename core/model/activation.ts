import type { CallOptions } from '../calls/outgoing.ts';
import type { Caller } from '../calls/reference.ts';
import type { Observers } from '../delivery/observers.ts';
import { MillraceError, quote } from '../errors.ts';
import type { DeactivationReason } from '../grains/activation.ts';
import { Activation } from '../grains/activation.ts';
import { waitingFor } from '../grains/holdups.ts';
import type { GrainHost } from '../grains/host.ts';
import type { Ledger } from '../grains/ledger.ts';
import { type DeclaredState, type State, StateCell, type StateOptions } from '../grains/state.ts';
import { FEW_STATES } from '../grains/state-list.ts';
import { runAs, startTracking } from '../grains/turn-identity.ts';
import { Sequencer } from '../log/sequencer.ts';
import { bound, longName, shape } from '../options.ts';
import type { Remindable } from '../reminders/reminders.ts';
import type { ReminderTick } from '../reminders/section.ts';
import { type Definition, definitionOf, type StreamDefinition } from '../schemas/definition.ts';
import type { Commander } from '../subscriptions/grain-subscriptions.ts';
import type { ClassRegistry, GrainAddress } from '../values/context.ts';
import { type Key, keyText } from '../values/keys.ts';
import type { GrainClass, GrainContext } from './grain.ts';
import { Grain } from './grain.ts';
import type { GrainProgram } from './grain-program.ts';
import type { GrainRef } from './grain-ref.ts';
import type { GrainStream } from './grain-stream.ts';
import { GrainStreamHandle } from './grain-stream.ts';
import { interceptObserver } from './interceptors.ts';
import { isObserver, Observation, type ObserveOptions, type Observer } from './observer.ts';
import { ActivationRuntime } from './runtime.ts';

const observeOptions = shape({ name: longName, timeoutMs: bound });

/** The names of the states, for an activation that has too many to search. */
const stateNames = new WeakMap<GrainActivation, Set<string>>();

/** One life of a grain in memory: the user's instance, its states and its observers. */
export class GrainActivation extends Activation implements GrainContext, Caller, Observers, Remindable {
  readonly program: GrainProgram;
  instance!: Grain;

  // The newest of each, which leads to the rest. Most grains have one, and an array round it would weigh as much again.
  #state: DeclaredState | undefined;
  #observation: Observation | undefined;
  #runtime: ActivationRuntime | undefined;
  #sequencer: Sequencer | undefined;

  constructor(host: GrainHost, ledger: Ledger, program: GrainProgram) {
    super(host, ledger);
    this.program = program;
  }

  get key(): string {
    return this.host.key;
  }

  get runtime(): ActivationRuntime {
    this.#runtime ??= new ActivationRuntime(this);
    return this.#runtime;
  }

  /** Keeps this grain's publishes in order while a schema takes its time. */
  get sequencer(): Sequencer {
    this.#sequencer ??= new Sequencer();
    return this.#sequencer;
  }

  override get lingers(): boolean {
    return this.#runtime?.lingers === true;
  }

  get classes(): ClassRegistry {
    return this.host.classes;
  }

  reference(type: string, key: string): object {
    return this.host.reference(type, key);
  }

  call(address: GrainAddress, method: string, args: unknown[], options: CallOptions | undefined): Promise<unknown> {
    return this.program.dispatcher.fromGrain(this.host, address, method, args, options, this);
  }

  construct(): void {
    this.instance = this.program.instantiate(this);
  }

  override start(): unknown {
    this.construct();
    return this.instance.onActivate();
  }

  /** Changes this grain's subscriptions within whichever of its turns is running. */
  get commander(): Commander {
    return async (command) => {
      const turn = this.turn();
      const holdup = (): MillraceError =>
        new MillraceError('LOG_UNAVAILABLE', `${this.host.label} is waiting for a change of its subscriptions.`);
      return waitingFor(turn, this.program.subscriptions.execute(turn, command), holdup);
    };
  }

  override async deactivate(reason: DeactivationReason): Promise<void> {
    try {
      if (this.#runtime !== undefined) await this.#runtime.flush();
    } finally {
      await this.instance.onDeactivate(reason);
    }
  }

  override async release(): Promise<void> {
    const hook = (): void | Promise<void> => this.instance.onDeactivate('discarded');
    if (!this.forsaken || this.instance.onDeactivate === Grain.prototype.onDeactivate) return hook();
    const stopTracking = startTracking();
    try {
      await runAs(this, hook);
    } finally {
      stopTracking();
    }
  }

  remind(tick: ReminderTick): unknown {
    return this.runtime.remind(tick);
  }

  override end(): void {
    super.end();
    this.#runtime?.end();
  }

  override checkState(): void {
    for (let cell = this.#state; cell !== undefined; cell = cell.earlier) cell.check();
  }

  state<T>(name: string, initial: () => T, options?: StateOptions<T>): State<T> {
    this.host.type.assertStateful('have state');
    const cell = new StateCell(this, name, initial, options);
    if (!this.#claimName(name)) {
      throw new MillraceError(
        'INVALID_STATE',
        `${this.host.label} declares the state ${quote(name)} twice. Keep it in a field.`,
      );
    }
    cell.earlier = this.#state;
    this.#state = cell;
    return cell;
  }

  observe<T>(stream: StreamDefinition<T>, observer: Observer<T>, options?: ObserveOptions): void {
    if (options !== undefined) observeOptions(options, 'observe options');
    const definition = definitionOf(stream);
    const chain = this.program.chains.delivery;
    const intercepted =
      chain.length > 0 && isObserver(observer) ? interceptObserver(chain, this.host.address, observer) : observer;
    const added = new Observation(definition, intercepted, options);
    added.earlier = this.#observation;
    this.#observation = added;
    for (let later: Observation | undefined = added; later?.earlier !== undefined; later = later.earlier) {
      const other: Observation = later.earlier;
      if (other.name === added.name && sameStreams(other.definition, definition)) later.earlier = other.earlier;
    }
  }

  /** A named observer comes before an unnamed one, an exact namespace before a pattern, and then the earlier. */
  observationFor(provider: string, namespace: string, subscription: string): Observation {
    let best: Observation | undefined;
    let bestRank = 0;
    for (let observation = this.#observation; observation !== undefined; observation = observation.earlier) {
      const { definition, name } = observation;
      if (definition.provider !== provider || !definition.covers(namespace) || (name ?? subscription) !== subscription)
        continue;
      const rank = (name === undefined ? 1 : 3) + (definition.isPattern ? 0 : 1);
      if (rank >= bestRank) {
        best = observation;
        bestRank = rank;
      }
    }
    if (best !== undefined) return best;
    const message = `${this.host.label} subscribes to ${quote(namespace)} but has no observer for it. Call this.observe in onActivate.`;
    throw new MillraceError('NO_OBSERVER', message);
  }

  stream<T>(stream: StreamDefinition<T>, key: Key): GrainStream<T> {
    return new GrainStreamHandle(this, this.program.channels.locate(stream, keyText(key)));
  }

  grain<C extends GrainClass>(type: C | C['type'], key: Key): GrainRef<InstanceType<C>> {
    return this.program.references.grain(type, key, this) as GrainRef<InstanceType<C>>;
  }

  #claimName(name: string): boolean {
    const known = stateNames.get(this);
    if (known !== undefined) return known.size < known.add(name).size;
    let count = 0;
    for (let other = this.#state; other !== undefined; other = other.earlier, count++) {
      if (other.name === name) return false;
    }
    if (count < FEW_STATES) return true;
    const names = new Set([name]);
    for (let other = this.#state; other !== undefined; other = other.earlier) names.add(other.name);
    stateNames.set(this, names);
    return true;
  }
}

function sameStreams(left: Definition, right: Definition): boolean {
  return left.namespace === right.namespace && left.provider === right.provider;
}
