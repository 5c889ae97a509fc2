import { MillraceError } from '../errors.ts';

export const MAX_DEPTH = 100;

/** Why a value cannot be stored. It gathers its path as it unwinds, so that a sound value pays nothing for paths. */
export class Refusal {
  readonly #steps: string[] = [];
  readonly #reason: string;

  constructor(reason: string) {
    this.#reason = reason;
  }

  /** Notes that the fault lies in this member of the value that is being left. */
  within(member: unknown): void {
    this.#steps.unshift(step(member));
  }

  toError(root: string): MillraceError {
    const steps = this.#steps.length > 12 ? [...this.#steps.slice(0, 12), '…'] : this.#steps;
    return new MillraceError('NOT_STORABLE', `${root}${steps.join('')} ${this.#reason}.`);
  }
}

export const tooDeep = (): Refusal => new Refusal(`is circular, or nests more than ${MAX_DEPTH} deep`);

function step(member: unknown): string {
  if (typeof member !== 'string') return `[${typeof member === 'object' ? '…' : String(member)}]`;
  return /^[A-Za-z_$][\w$]{0,60}$/.test(member) ? `.${member}` : `[${JSON.stringify(member.slice(0, 60))}]`;
}
