// New code between starts. A release is a plain object, which the parts read when they shape a type or a silo.
import { setTimeout as delay } from 'node:timers/promises';
import { among, oneIn } from '../draw.ts';
import { MAPPINGS } from '../features/implicit.ts';
import { Part } from '../part.ts';

const how = among('roll', 'stop', 'kill');

/** A deploy may kill, and a request may wait for the next release. */
const EXCUSES = ['LOG_UNAVAILABLE', 'TIMEOUT'];

export class Remapping extends Part {
  static excuses = EXCUSES;
  static changes = () => ({ remap: { mapping: among(...Object.keys(MAPPINGS)), how } });

  remap({ mapping, how }) {
    return this.run.silos.deploy({ mapping }, how);
  }
}

/** Every state's version is raised, and the next such change rolls that back. */
export class StateVersions extends Part {
  static excuses = [...EXCUSES, 'INVALID_STATE', 'FORMAT_TOO_NEW'];
  static changes = () => ({ toggle: { weight: 2, how } });

  #everRaised = false;

  toggle({ how }) {
    this.#everRaised = true;
    return this.run.silos.deploy({ raised: !this.run.silos.release.raised }, how);
  }

  override shape({ stateOptions }, { raised }) {
    if (raised) Object.assign(stateOptions, { version: 2, upgrade: (stored) => ({ ...stored, upgraded: true }) });
  }

  override holdsEvents({ raised }) {
    return this.#everRaised && !raised;
  }

  override lastRelease() {
    return this.#everRaised ? { raised: true } : {};
  }
}

/** A type is removed, and the next such change brings it back. */
export class RemovedType extends Part {
  static excuses = [...EXCUSES, 'UNKNOWN_GRAIN_TYPE'];
  static changes = ({ types }) => ({ toggle: { type: among(...types), how } });

  readonly #everRemoved = new Set();

  toggle({ type, how }) {
    const removedType = this.run.silos.release.removedType === undefined ? type : undefined;
    this.#everRemoved.add(removedType);
    return this.run.silos.deploy({ removedType }, how);
  }

  override shape(spec, { removedType }) {
    if (spec.type === removedType) spec.absent = true;
  }

  /** Only a lone silo knows that nobody else will host the type, and only an explicit subscription cannot wait. */
  override explains({ subscriber: { type, subscription }, error }) {
    const unhosted = this.#everRemoved.has(type) && error.code === 'UNKNOWN_GRAIN_TYPE';
    return unhosted && this.run.scenario.lone && subscription !== 'implicit';
  }

  override holdsEvents({ removedType }) {
    return removedType !== undefined && !this.run.scenario.lone;
  }

  override lastRelease() {
    return { removedType: undefined };
  }
}

/** The provider `side` is removed, which takes a stop of all silos, and the next such change brings it back. */
export class RemovedProvider extends Part {
  static excuses = [...EXCUSES, 'UNKNOWN_PROVIDER'];
  static changes = () => ({ toggle: { how: among('stop', 'kill'), downFirst: oneIn(2) } });

  /** A provider that is down as it goes leaves publishes in outboxes. */
  toggle({ how, downFirst }) {
    const { silos } = this.run;
    if (silos.release.removedProvider !== undefined) return silos.deploy({ removedProvider: undefined }, how);
    if (!downFirst) return silos.deploy({ removedProvider: 'side' }, how);
    const outage = { server: 'side', effect: 'fail' };
    silos.outages.add(outage);
    return delay(300)
      .then(() => silos.deploy({ removedProvider: 'side' }, 'kill'))
      .finally(() => silos.outages.delete(outage));
  }

  override configure({ providers }, { removedProvider }) {
    delete providers[removedProvider];
  }

  override shape(spec, { removedProvider }) {
    spec.observes = spec.observes.filter(({ provider }) => provider !== removedProvider);
    spec.implicit = spec.implicit.filter(({ stream }) => stream.provider !== removedProvider);
  }

  override explains({ subscriber, stream }) {
    return subscriber.subscription === '(outbox)' && stream.provider === 'side';
  }

  override lastRelease() {
    return { removedProvider: undefined };
  }
}
