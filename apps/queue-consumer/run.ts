import { setTimeout as delay } from 'node:timers/promises';
import type { Silo } from 'millrace';
import type { Command } from './command-line.ts';
import { listDeadLetters, settleDeadLetters } from './dead-letters.ts';
import { note } from './output.ts';
import { showProgress } from './progress.ts';
import { withSilo } from './silos.ts';
import { printReport, reportOf } from './totals.ts';

export type Outcome = 'done' | 'failed' | 'cut short';

const HEALTH_CHECK_MS = 10_000;

async function consume(silo: Silo, command: Command, stop: AbortSignal): Promise<Outcome> {
  const finished = new AbortController();
  const progress = showProgress(silo, command, finished.signal);
  try {
    // A follower drains too, because that is how it hears of a failure for good, such as a recreated topic.
    do await silo.drain({ signal: stop });
    while (command.action === 'follow' && (await delay(HEALTH_CHECK_MS, true, { signal: stop })));
    return 'done';
  } catch (error) {
    if (!stop.aborted) throw error;
    if (command.action === 'follow') return 'done';
    note('Stopped before the last order. The next run goes on from here.');
    return 'cut short';
  } finally {
    finished.abort();
    await progress;
  }
}

export async function run(command: Command, stop: AbortSignal): Promise<Outcome> {
  const { action, json } = command;
  if (action === 'dead-letters') {
    await withSilo(command, 'inspect', (silo) => listDeadLetters(silo, json), stop);
    return 'done';
  }
  if (action === 'replay' || action === 'discard') {
    const settle = (silo: Silo) => settleDeadLetters(silo, action, command, stop);
    const isSettled = await withSilo(command, action === 'replay' ? 'replay' : 'inspect', settle, stop);
    return stop.aborted ? 'cut short' : isSettled ? 'done' : 'failed';
  }
  const outcome =
    action === 'totals' ? 'done' : await withSilo(command, 'consume', (silo) => consume(silo, command, stop), stop);
  await printReport(await withSilo(command, 'inspect', reportOf), json);
  return outcome;
}
