import { defineStream, Grain, memoryStore, simpleStreams, withCallOptions } from 'millrace';
import { recordingLogger } from '../../support/scratch.ts';
import { testSilo } from '../support.ts';

export const Jobs = defineStream('jobs');
export const Notes = defineStream('notes');
export const Pings = defineStream('pings', { provider: 'simple' });

/** A grain type whose turns the test writes. A call or an event names a script, which is given the grain. */
export function scriptedType(type, scripts, options = {}, hooks = { activate(_) {}, deactivate(_, _reason) {} }) {
  return class extends Grain {
    static type = type;
    static implicit = type === 'scripted' ? [Jobs] : [];
    static options = options;
    count = this.state('count', () => 0);
    onActivate() {
      this.observe(Jobs, (index, event) => scripts[index](this, event));
      this.runtime.onReminder(({ name }) => scripts[name](this));
      return hooks.activate?.(this);
    }
    onDeactivate(reason) {
      return hooks.deactivate?.(this, reason);
    }
    run(index) {
      return scripts[index](this);
    }
    cutIn(index) {
      return scripts[index](this);
    }
    peek(index) {
      return scripts[index](this);
    }
  };
}

export const OVERLAPPING = { methods: { cutIn: { interleave: true }, peek: { interleave: true, readOnly: true } } };

export async function scripted(options = {}, grainOptions = {}, hooks = undefined) {
  const [scripts, logger] = [[], recordingLogger()];
  const defaults = { logger, store: memoryStore(), providers: { simple: simpleStreams() } };
  const silo = await testSilo([scriptedType('scripted', scripts, grainOptions, hooks)], { ...defaults, ...options });
  const name = (script) => scripts.push(script) - 1;
  const run = (key, script, { from = silo, method = 'run', timeoutMs = undefined } = {}) => {
    const grain = from.grain('scripted', key);
    return (timeoutMs === undefined ? grain : withCallOptions(grain, { timeoutMs }))[method](name(script));
  };
  return { silo, logger, name, run, send: (key, script) => silo.stream(Jobs, key).next(name(script)) };
}

export const bump = ({ count }) => count.set(count.value + 1);
export const read = ({ count }) => count.value;
export const never = () => new Promise(() => {});
export const fail = async () => {
  throw new Error('failed');
};
