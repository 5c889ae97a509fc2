// A turn that has waited long for a call to another silo asks that silo what the call is waiting for. The question
// goes as a call of a method that no grain can have, and takes no turn. Its answer is the holdup, as an error.
import { MillraceError, quote } from '../errors.ts';
import type { Parent } from '../grains/cycles.ts';
import { type Awaited, hasLasted, holdupFor, type Inquiry, inquiry } from '../grains/holdups.ts';
import type { GrainHost } from '../grains/host.ts';
import { isPlatformTrouble } from '../grains/platform-trouble.ts';
import type { GrainAddress } from '../values/context.ts';
import type { CallTerms, EncodedCall } from './outgoing.ts';

export const HOLDUP = '#holdup';

const NO_ARGUMENTS = new Uint8Array();

/** The latest word on what holds up a call on another silo. */
export class RemoteHoldup implements Awaited {
  readonly #grain: GrainAddress;
  readonly #ask: (call: EncodedCall) => Promise<unknown>;
  #askedAt: number | undefined;
  #answered = true;
  #answer: MillraceError | undefined;

  constructor(grain: GrainAddress, ask: (call: EncodedCall) => Promise<unknown>) {
    this.#grain = grain;
    this.#ask = ask;
  }

  holdup(asked: Inquiry): MillraceError | undefined {
    if (!this.#answered && hasLasted(this.#askedAt, asked)) {
      const { type, key } = this.#grain;
      return new MillraceError('SILO_UNAVAILABLE', `No silo is answering for ${type} ${quote(key)}.`);
    }
    if (this.#answered && (this.#askedAt === undefined || asked.now - this.#askedAt >= asked.patienceMs / 2)) {
      this.#askedAt = asked.now;
      this.#answered = false;
      const hear = (answer: unknown): void => {
        this.#answered = true;
        this.#answer = answer instanceof MillraceError && isPlatformTrouble(answer) ? answer : undefined;
      };
      this.#ask([HOLDUP, NO_ARGUMENTS, { timeoutMs: Math.ceil(asked.patienceMs) }]).then(hear, hear);
    }
    return this.#answer;
  }
}

/** The terms' timeout is the asker's patience. */
export async function answerHoldup(
  host: GrainHost | undefined,
  parent: Parent | undefined,
  terms: CallTerms | undefined,
): Promise<void> {
  const holdup = host && holdupFor(host, parent?.sender, inquiry(performance.now(), terms?.timeoutMs ?? 0));
  if (holdup !== undefined) throw holdup;
}
