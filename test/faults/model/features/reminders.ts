import { setTimeout as delay } from 'node:timers/promises';
import { among, anyKey, anySilo, anyTemper } from '../draw.ts';
import { expectNone, numbersOf, numbersVia } from '../oracle.ts';
import { Part } from '../part.ts';

const via = 'reminder';
const INTERVAL_MS = 80;

async function remind({ n, workMs, delayMs, ticks }) {
  if (workMs > 0) await delay(workMs);
  if (this._has('remind', n)) return;
  this.runtime.setReminder(`${n} ${ticks}`, { delayMs, intervalMs: ticks > 1 ? INTERVAL_MS : undefined });
  await this._keep({ via: 'remind', n });
}

const ticksOf = (entries, n) => numbersVia(entries, via).filter((each) => each === n).length;

async function tick(grain, name) {
  const [n, ticks] = name.split(' ').map(Number);
  await grain._handle({ via, n });
  if (ticks > 1 && ticksOf(grain.entries(), n) === ticks) grain.runtime.cancelReminder(name);
}

/** Reminders on any type. One fires once, or is periodic and cancels itself at its last tick. */
export class Reminders extends Part {
  static steps = ({ types, tempers }) => ({
    remind: {
      weight: 3,
      silo: anySilo,
      type: among(...types),
      key: anyKey,
      workMs: among(0, 0, 0, 100, 900),
      delayMs: among(0, 100, 1200),
      ticks: among(1, 1, 3),
      temper: anyTemper(tempers),
    },
  });

  readonly #reminders = [];

  override shape(spec) {
    spec.methods.remind = remind;
    spec.onActivate.push((grain) => grain.runtime.onReminder(({ name }) => tick(grain, name)));
  }

  remind({ silo, temper, ...fields }) {
    const { run } = this;
    const reminder = { ...fields, n: run.number(temper) };
    this.#reminders.push(reminder);
    const set = run.request('remind', silo, (through) => through.grain(fields.type, fields.key).remind(reminder));
    run.meanwhile(
      `reminder ${reminder.n}`,
      set.then(() => delay(reminder.delayMs)),
    );
  }

  /** By now each has been due once. A drain waits for that tick, but not for the later ones of a periodic reminder. */
  override async settle() {
    const { run } = this;
    const ticks = Math.max(0, ...this.#reminders.map((reminder) => reminder.ticks));
    for (let tick = 0; tick < ticks; tick++) await delay(INTERVAL_MS + 5).then(() => run.drain());
  }

  override check(kept) {
    const surplus = ({ type, key, n, ticks }) => ticksOf(kept[type][key], n) - ticks;
    expectNone(this.run, 'reminders lost a tick', numbersOf(this.#reminders.filter((each) => surplus(each) < 0)));
    expectNone(this.run, 'reminders doubled a tick', numbersOf(this.#reminders.filter((each) => surplus(each) > 0)));
  }
}
