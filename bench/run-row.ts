import { randomBytes } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ask, messageOf } from './child.ts';
import type { Plan } from './command-line.ts';
import { type RowResult, summarise } from './results.ts';
import type { Row, Sample } from './row.ts';
import type { Role, SideRequest } from './side-process.ts';

/** In the checkout, because the temporary folder is often in memory, where a flush costs nothing. */
const SCRATCH = fileURLToPath(new URL('../../.millrace-bench-', import.meta.url));
const SIDE_PROCESS = new URL('./side-process.js', import.meta.url);

async function runSide(row: Row, role: Role, plan: Plan, fixture: string, signal: AbortSignal): Promise<Sample> {
  const { isTiny, warmUpMs, measureMs, profileDir } = plan;
  const isProfiled = role === 'millrace' && profileDir !== undefined;
  const flags = [
    '--expose-gc',
    ...(row.flags ?? []),
    ...(isProfiled ? ['--cpu-prof', `--cpu-prof-dir=${join(profileDir, row.name)}`] : []),
  ];
  const dataDir = await mkdtemp(SCRATCH);
  const request: SideRequest = { row: row.name, role, setting: { isTiny, warmUpMs, measureMs, dataDir, fixture } };
  try {
    return await ask<Sample>({ program: SIDE_PROCESS, request, flags, signal });
  } catch (cause) {
    throw new Error(`${role === 'millrace' ? 'Millrace' : 'The yardstick'}: ${messageOf(cause)}`, { cause });
  } finally {
    await rm(dataDir, { recursive: true, force: true });
  }
}

async function takeSamples(row: Row, plan: Plan, signal: AbortSignal): Promise<Record<Role, Sample[]>> {
  const samples: Record<Role, Sample[]> = { millrace: [], yardstick: [] };
  const roles: Role[] = row.yardstick === undefined ? ['millrace'] : ['millrace', 'yardstick'];
  const fixture = `millrace-bench-${randomBytes(6).toString('hex')}`;
  const cleanUp = await row.prepare?.(fixture, plan.isTiny);
  try {
    for (let run = 0; run < (row.runsOnce ? 1 : plan.runs); run++) {
      for (const role of roles) samples[role].push(await runSide(row, role, plan, fixture, signal));
      // Neither side always follows the other, whose writes the disk may still be busy with.
      roles.reverse();
    }
  } finally {
    await cleanUp?.();
  }
  return samples;
}

/** Runs a row's two sides in turn, each time in a new process. */
export async function runRow(row: Row, plan: Plan, signal: AbortSignal): Promise<RowResult> {
  const missing = row.needs?.filter((name) => !process.env[name]) ?? [];
  if (missing.length > 0) return { name: row.name, status: 'not run', reason: `It needs ${missing.join(' and ')}.` };
  try {
    const { millrace, yardstick } = await takeSamples(row, plan, signal);
    const figures = row.figures.map((figure) => summarise(figure, millrace, yardstick));
    return { name: row.name, status: 'ok', figures };
  } catch (error) {
    return { name: row.name, status: 'failed', reason: messageOf(error) };
  }
}
