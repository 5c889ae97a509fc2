import { setTimeout as delay } from 'node:timers/promises';

// A fault stands between a silo and one call of its store or log. `proceed` makes the real call.
const injected = () => new Error('an injected fault');

export const failBefore = () => Promise.reject(injected());

/** The call lands, and is reported as failed. */
export const failAfter = (proceed) => proceed().then(failBefore);

export const slowBy = (ms) => (proceed) => delay(ms).then(proceed);

export function gate() {
  let open = () => {};
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  return { open, opened };
}

/** The call waits for a gate, and then meets `fault`, if there is one. */
export const heldBy =
  ({ opened }, fault = (proceed) => proceed()) =>
  (proceed) =>
    opened.then(() => fault(proceed));

/** Picks out the store's calls that name a record of a grain type. */
export const touchesGrain =
  (type) =>
  ({ args: [records] }) =>
    records.some((record) => (record.key ?? record).startsWith(`grain/${type}/`));

/**
 * Puts faults in front of a store and its logs. Each silo gets a `connect()` of its own, and `cutOff()` ends the latest
 * as a crash would. The operations are the store's `read`, `write`, `scan` and `due`, and a log's `append`, `log.read`,
 * `bounds` and `offsetAt`.
 */
export function faultyStore(inner) {
  const rules = new Set();
  let latest = null;

  function ruleFor(call) {
    for (const rule of rules) {
      if (!rule.operations.includes(call.operation) || !rule.when(call)) continue;
      if (++rule.hits >= rule.times) rules.delete(rule);
      return rule;
    }
    return undefined;
  }

  function connect() {
    const link = { cut: false, logs: [] };
    latest = link;
    const unlessCut = async (action) => {
      if (link.cut) throw new Error('cut off');
      const result = await action();
      if (link.cut) throw new Error('cut off');
      return result;
    };
    const guard =
      (target, method, operation, log) =>
      (...args) => {
        const call = { operation, log, args };
        const proceed = (actual = args) => unlessCut(() => target[method](...actual));
        const rule = link.cut ? undefined : ruleFor(call);
        return rule === undefined ? proceed() : rule.fault(() => proceed(), { ...call, proceedWith: proceed });
      };
    const lifecycle = (target) => ({
      open: (context) => target.open(context),
      close: async () => (link.cut ? undefined : target.close()),
    });

    return {
      exclusive: inner.exclusive,
      ...lifecycle(inner),
      ...Object.fromEntries(['read', 'write', 'scan', 'due'].map((name) => [name, guard(inner, name, name)])),
      log(name, options) {
        const log = inner.log(name, options);
        link.logs.push(log);
        return {
          ...lifecycle(log),
          read: guard(log, 'read', 'log.read', name),
          ...Object.fromEntries(['append', 'bounds', 'offsetAt'].map((each) => [each, guard(log, each, each, name)])),
        };
      },
    };
  }

  return {
    connect,

    /** The first rule that matches a call decides it. A rule counts its `hits`, and ends after `times` or `lift()`. */
    inject(operations, fault, { when = (_call) => true, times = Number.POSITIVE_INFINITY } = {}) {
      const rule = { operations: [operations].flat(), fault, when, times, hits: 0, lift: () => rules.delete(rule) };
      rules.add(rule);
      return rule;
    },

    liftAll: () => rules.clear(),

    async cutOff() {
      latest.cut = true;
      await Promise.all(latest.logs.map((log) => log.close()));
      await inner.close();
    },
  };
}
