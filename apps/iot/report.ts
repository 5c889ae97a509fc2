import type { Silo } from 'millrace';
import { counted, printable, quoted, whole } from '../shared/terminal.ts';
import { reread } from './failover.ts';
import { Device, type DeviceFigures } from './grains/device.ts';
import { FLEET_SHARDS, Fleet, type FleetSummary } from './grains/fleet.ts';
import { LIMITS } from './limits.ts';

const DEVICES_AT_ONCE = 256;
const DEVICES_SHOWN = 50;
const WARNINGS_SHOWN = 10;

export async function readFleet(silo: Silo): Promise<FleetSummary> {
  const summary = (key: number) => reread(() => silo.grain(Fleet, key).summary());
  const shards = await Promise.all(Array.from({ length: FLEET_SHARDS }, (_, key) => summary(key)));
  return {
    devices: shards.flatMap(({ devices }) => devices).sort(),
    alerts: shards.reduce((sum, { alerts }) => sum + alerts, 0),
    silences: shards.reduce((sum, { silences }) => sum + silences, 0),
    lastAlert: shards.find(({ lastAlert }) => lastAlert !== null)?.lastAlert ?? null,
    rejected: shards.reduce((sum, { rejected }) => sum + rejected, 0),
  };
}

/** Keys are exact, so a slip of the hand makes a second device. */
function warnOfLookalikes(devices: readonly string[], say: (message: string) => void): void {
  const seen = new Map<string, string>();
  let warnings = 0;
  for (const device of devices) {
    const folded = device
      .normalize('NFKC')
      .toLowerCase()
      .replace(/\.$|\p{Cf}/gu, '');
    const other = seen.get(folded);
    if (other === undefined) seen.set(folded, device);
    else if (++warnings <= WARNINGS_SHOWN)
      say(`${quoted(other)} and ${quoted(device)} look alike, but are two devices.`);
  }
}

// JSON is written by hand: an object would reorder keys such as "7", mistake "__proto__", and hold it all in memory.
const jsonName = (name: string): string => printable(JSON.stringify(name));

function asJson(device: string, { events, fields }: DeviceFigures): string {
  const members = fields.map(([name, figures]) => `${jsonName(name)}:${JSON.stringify(figures)}`);
  return `${jsonName(device)}:{"events":${events},"fields":{${members.join(',')}}}`;
}

function short(value: number): string {
  const size = Math.abs(value);
  return String(size >= 0.01 && size < 1e15 ? Number(value.toFixed(4)) : Number(value.toPrecision(5)));
}

function asTable(device: string, { events, fields }: DeviceFigures): string {
  const title = `${printable(device)}: ${counted(events, 'event')}`;
  if (fields.length === 0) return `${title}, with no numeric field\n\n`;
  const rows = [
    ['field', 'count', 'min', 'max', 'mean'],
    ...fields.map(([name, { count, min, max, mean }]) => [
      printable(name),
      whole(count),
      ...[min, max, mean].map(short),
    ]),
  ];
  const widths = [0, 1, 2, 3, 4].map((column) => Math.max(9, ...rows.map((row) => row[column]?.length ?? 0)));
  const lines = rows.map((row) =>
    row.map((cell, column) => cell[column === 0 ? 'padEnd' : 'padStart'](widths[column] ?? 0)).join('  '),
  );
  return `${title}\n  ${lines.join('\n  ')}\n\n`;
}

/** The stored figures of every device, as pieces of text. */
export async function* report(silo: Silo, json: boolean, say: (message: string) => void): AsyncGenerator<string> {
  const { devices, alerts, lastAlert, silences, rejected: rejectedByReaders } = await readFleet(silo);
  warnOfLookalikes(devices, say);
  let rejected = rejectedByReaders;
  let events = 0;
  let hasFields = false;
  if (json) yield '{"devices":{';
  for (let first = 0; first < devices.length; first += DEVICES_AT_ONCE) {
    const keys = devices.slice(first, first + DEVICES_AT_ONCE);
    const all = await Promise.all(keys.map((key) => reread(() => silo.grain(Device, key).figures())));
    let text = '';
    for (const [index, figures] of all.entries()) {
      const device = keys[index] as string;
      const { count, lastLine } = figures.refused;
      if (count > 0) {
        const rows = `${counted(count, 'row')}, the last on line ${lastLine}`;
        say(`${quoted(device)} rejected ${rows}: a device may have ${whole(LIMITS.fieldsPerDevice)} fields.`);
      }
      rejected += count;
      events += figures.events;
      hasFields ||= figures.fields.length > 0;
      if (json) text += (first + index > 0 ? ',' : '') + asJson(device, figures);
      else if (first + index < DEVICES_SHOWN) text += asTable(device, figures);
    }
    yield text;
  }
  if (events > 0 && !hasFields) say('No row has a numeric field. If the columns run together, give --delimiter.');
  if (json) {
    yield `},"rejected":${rejected}}\n`;
    return;
  }
  if (devices.length > DEVICES_SHOWN) yield `${whole(devices.length - DEVICES_SHOWN)} more are listed with --json.\n\n`;
  const totals = [counted(devices.length, 'device'), counted(events, 'event'), counted(rejected, 'rejected row')];
  if (silences > 0) totals.push(counted(silences, 'silence'));
  const example = lastAlert && `${lastAlert.device} with ${lastAlert.field} ${short(lastAlert.value)}`;
  yield `Stored: ${totals.join(', ')}, ${counted(alerts, 'alert')}`;
  yield example ? ` (such as ${printable(example)}).\n` : '.\n';
}
