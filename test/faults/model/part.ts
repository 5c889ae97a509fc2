/**
 * One feature, or one kind of change. A run makes an instance of each part that its scenario has. All is optional.
 *
 * | Static member | What it adds to the scenario |
 * | --- | --- |
 * | `steps(cast)` | Traffic, as `{ method: { weight, ...arbitraries } }`. The method gets the drawn fields. |
 * | `changes(cast)` | The same for changes. Each round has one, and traffic goes on while its method runs. |
 * | `types` | Grain types. Each is a keeper, and every other part may shape it, call it or remove it. |
 * | `traits` | Arbitraries that are drawn for every type, and found in `shape`'s `spec.traits`. |
 * | `inputs` | Streams, as `{ namespace, provider }`, for subscribers to cover. |
 * | `servers` | Names of stores and logs that can have an outage. |
 * | `tempers` | Ways in which handlers treat an event. |
 * | `excuses` | Error codes with which a request may fail, and is then tried again. |
 */
export class Part {
  readonly run;

  constructor(run) {
    this.run = run;
  }

  /** Before the first silo starts. */
  async open() {}

  /** Adds to the options of a silo that is about to start. */
  configure(_options, _release, _link) {}

  /** Adds to a grain type of a release: see `keeperOf` for the spec. */
  shape(_spec, _release) {}

  /** Whether this part is a reason for that dead letter. One that no part explains fails the run. */
  explains(_letter) {
    return false;
  }

  /** Whether events may be waiting for another release, and so `drain` too. */
  holdsEvents(_release) {
    return false;
  }

  /** Hears that a silo of that release has drained, having been asked to at the run's moment `askedAt`. */
  drained(_askedAt, _release) {}

  /** What the last release must have, so that nothing is left waiting. */
  lastRelease() {
    return {};
  }

  /** After the last request has been answered, and before the last drain. */
  async settle() {}

  /** Reports to `run.fail` what is wrong with the outcome, in which `kept[type][key]` is each keeper's entries. */
  check(_kept) {}
}
