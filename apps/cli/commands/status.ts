import { json } from 'node:stream/consumers';
import type { SiloStatus } from 'millrace';
import type { HealthReport } from 'millrace/telemetry';
import { counted, whole } from '../../shared/terminal.ts';
import { type AdminClient, findSilos } from '../admin-client.ts';
import { type Action, print, table } from '../invocation.ts';
import { contentsOf } from './leftovers.ts';

interface Report extends SiloStatus {
  readonly pid: number;
  readonly health: HealthReport;
}

async function reportOf(silo: AdminClient): Promise<Report> {
  const [status, health] = await Promise.all([
    silo.json<SiloStatus>(['admin', 'status']),
    silo.send(['health']).then(json),
  ]);
  return { ...status, pid: silo.contact.pid, health: health as HealthReport };
}

function describe({ pid, health, membership, silos, types, providers }: Report): string[] {
  const place = membership === 'alone' ? 'alone' : `${membership} in a cluster of ${counted(silos.length, 'silo')}`;
  const troubles = Object.entries(health.checks).filter(([, { status }]) => status !== 'Healthy');
  const rows = [
    ...Object.entries(types).map(([type, { activations, turns }]) => [
      `grain ${type}`,
      `${whole(activations)} active, ${counted(turns, 'turn')} waiting or running`,
    ]),
    ...Object.entries(providers).map(([name, { lag, partitions }]) => [
      `provider ${name}`,
      partitions.length === 0
        ? 'lag unknown'
        : `lag ${whole(lag)}, ${counted(partitions.filter(({ local }) => local).length, 'partition')} read here`,
    ]),
    ...troubles.map(([name, { status, description = '' }]) => [`check ${name}`, `${status}. ${description}`]),
  ];
  return [`${health.status}: process ${pid}, ${place}`, ...table(rows).map((line) => `  ${line}`)];
}

/** They are the whole service's, so one silo's word will do. A silo of an earlier release tells of none. */
function describeLeftovers({ leftovers = [] }: Partial<SiloStatus> = {}): string[] {
  if (leftovers.length === 0) return [];
  const rows = leftovers.map((each) => [`${each.kind} ${each.name}`, contentsOf(each)]);
  return [
    'Left behind, until it is deployed again or "millrace leftovers remove" removes it:',
    ...table(rows).map((line) => `  ${line}`),
  ];
}

export const status: Action = async (_args, flags) => {
  const silos = await Promise.all((await findSilos(flags, true)).map(reportOf));
  print(flags, { silos }, [...silos.flatMap(describe), ...describeLeftovers(silos[0])]);
  return silos.some(({ health }) => health.status === 'Unhealthy') ? 1 : 0;
};
