import { MillraceError, messageOf } from '../errors.ts';
import type { Membership } from '../membership/membership.ts';
import type { Peers } from '../membership/peers.ts';
import { checkJoin, type Member } from '../membership/table.ts';
import { aborted, sleep } from '../waiting.ts';

const LOOK_INTERVAL_MS = 100;
/** How long a living member may be out of reach before a start is given up. */
const PATIENCE_MS = 6000;

/**
 * Waits until this silo and each member can reach each other, or that member has been evicted for its silence.
 * A wrong secret or address thus fails the start, instead of taking shards that nobody can call.
 */
export async function meetMembers(
  membership: Membership,
  peers: Peers,
  self: Member,
  signal: AbortSignal,
): Promise<void> {
  const began = performance.now();
  const met = new Set<string>();
  const asking = new Set<string>();
  const problems = new Map<string, unknown>();
  const meet = async (member: Member): Promise<void> => {
    asking.add(member.id);
    try {
      // Whoever had this address before is dead, and would seem to answer only because we do.
      if (member.address === self.address) throw new Error('It has the same address as this silo.');
      await peers.ask(member, 'meet', self.address);
      met.add(member.id);
    } catch (error) {
      problems.set(member.id, (error as Error).cause instanceof MillraceError ? (error as Error).cause : error);
    }
    asking.delete(member.id);
  };

  for (;;) {
    if (signal.aborted) throw aborted(signal);
    await membership.round();
    const { members } = membership.table;
    const living = members.filter(({ id }) => met.has(id) || membership.watch.hasBeaten(id));
    if (living.some(({ address }) => address === undefined)) checkJoin(living, self);
    const strangers = members.filter(({ id, leaving }) => !met.has(id) && !(leaving && membership.watch.hasBeaten(id)));
    if (strangers.length === 0) return;

    for (const member of strangers.filter((each) => living.includes(each))) {
      const cause = problems.get(member.id) ?? 'It does not answer.';
      const refused = cause instanceof MillraceError && cause.code === 'CONNECTION_REFUSED';
      if (!refused && performance.now() - began < PATIENCE_MS) continue;
      const message = `This silo cannot join: the member at ${member.address} is alive, but they cannot talk. ${messageOf(cause)}`;
      throw new MillraceError(refused ? 'CONNECTION_REFUSED' : 'SILO_UNAVAILABLE', message, { cause });
    }
    const attempts = strangers.filter(({ id, address }) => address !== undefined && !asking.has(id)).map(meet);
    await Promise.race([sleep(LOOK_INTERVAL_MS), Promise.all(attempts)]);
    if (!strangers.every(({ id }) => met.has(id))) await sleep(LOOK_INTERVAL_MS);
  }
}
