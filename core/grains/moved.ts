import { MillraceError } from '../errors.ts';

/** The work did not start, because its grain is not on this silo. It is sent again, and no caller ever sees this. */
export class Moved extends MillraceError {
  /** The member that has the grain, or should, if that is known. */
  readonly to: string | undefined;

  constructor(to?: string) {
    super('SILO_UNAVAILABLE', 'The grain is on another silo.');
    this.to = to;
  }
}
