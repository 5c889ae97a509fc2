import type { Silo } from 'millrace';
import { counted, printable, whole } from '../shared/terminal.ts';
import { Customer, NewCustomers, type Total } from './customer.ts';
import { deadLetters } from './dead-letters.ts';
import { formatAmount } from './money.ts';
import { NO_CURRENCY } from './order.ts';
import { print } from './output.ts';

const CALLS_AT_ONCE = 500;
const SHOWN_CUSTOMERS = 25;
const SHOWN_NAME_LENGTH = 40;

/** Amounts are text, which no JSON parser rounds. */
interface Sums {
  readonly orders: number;
  readonly totals: Readonly<Record<string, string>>;
}

export interface Report extends Sums {
  readonly deadLetters: number;
  /** Those with the most orders first. */
  readonly customers: readonly (Sums & { readonly customer: string })[];
}

const byText = (left: string, right: string): number => (left < right ? -1 : left > right ? 1 : 0);

function sumsOf(totals: ReadonlyMap<string, Readonly<Total>>): Sums {
  const sorted = [...totals].sort(([left], [right]) => byText(left, right));
  return {
    orders: sorted.reduce((sum, [, { orders }]) => sum + orders, 0),
    totals: Object.fromEntries(sorted.map(([currency, { amount }]) => [currency, formatAmount(amount)])),
  };
}

async function customerNames(silo: Silo): Promise<string[]> {
  const names: string[] = [];
  const handle = await silo.stream(NewCustomers, 'all').subscribe((name) => names.push(name), { from: 'earliest' });
  // This also waits for the announcements and dead letters that a killed run committed and had yet to send.
  await silo.drain();
  await handle.unsubscribe();
  return names;
}

/** The silo must not be taking orders, or the figures would be from different moments. */
export async function reportOf(silo: Silo): Promise<Report> {
  const names = await customerNames(silo);
  const all = new Map<string, Total>();
  const customers: Report['customers'][number][] = [];
  const read = async (customer: string): Promise<void> => {
    const totals = await silo.grain(Customer, customer).totals();
    customers.push({ customer, ...sumsOf(totals) });
    for (const [currency, { orders, amount }] of totals) {
      const total = all.get(currency) ?? { orders: 0, amount: 0n };
      all.set(currency, { orders: total.orders + orders, amount: total.amount + amount });
    }
  };
  for (let start = 0; start < names.length; start += CALLS_AT_ONCE) {
    await Promise.all(names.slice(start, start + CALLS_AT_ONCE).map(read));
  }
  customers.sort((left, right) => right.orders - left.orders || byText(left.customer, right.customer));
  let letters = 0;
  for await (const _ of deadLetters(silo)) letters++;
  return { ...sumsOf(all), deadLetters: letters, customers };
}

/** A row for each currency, with the name and the count on the first. */
function rowsOf(name: string, { orders, totals }: Sums): string[][] {
  const characters = [...printable(name)];
  const shown = characters.slice(0, SHOWN_NAME_LENGTH).join('') + (characters.length > SHOWN_NAME_LENGTH ? '…' : '');
  return Object.entries(totals).map(([currency, amount], index) => [
    ...(index === 0 ? [shown, whole(orders)] : ['', '']),
    amount,
    currency === NO_CURRENCY ? '' : currency,
  ]);
}

export async function printReport(report: Report, json: boolean): Promise<void> {
  if (json) return print(JSON.stringify(report));
  const { orders, customers, deadLetters: letters } = report;
  if (orders > 0) {
    const hidden = customers.length - SHOWN_CUSTOMERS;
    const rows = [
      ['Customer', 'Orders', 'Total'],
      ...customers.slice(0, SHOWN_CUSTOMERS).flatMap((sums) => rowsOf(sums.customer, sums)),
      ...(hidden > 0 ? [[`(${whole(hidden)} more: see --json)`]] : []),
      [],
      ...rowsOf('All', report),
    ];
    const width = (column: number): number => rows.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0);
    const widths = [width(0), width(1), width(2)] as const;
    for (const [name = '', count = '', amount = '', currency = ''] of rows) {
      const line = `${name.padEnd(widths[0])}  ${count.padStart(widths[1])}  ${amount.padStart(widths[2])} ${currency}`;
      await print(line.trimEnd());
    }
    await print();
  }
  const hint = letters > 0 ? ' The dead-letters command lists them.' : '';
  await print(
    `${counted(orders, 'order')} from ${counted(customers.length, 'customer')}; ${counted(letters, 'dead letter')}.${hint}`,
  );
}
