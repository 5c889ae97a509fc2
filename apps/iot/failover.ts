import { MillraceError } from 'millrace';

export const MAX_ATTEMPTS = 10;

/** The grain's silo died or was replaced during the call, which may or may not have committed. */
export const isFailover = (error: unknown): boolean =>
  error instanceof MillraceError && (error.code === 'SILO_LOST' || error.code === 'STORE_CONFLICT');

/** For a call that changes nothing. It needs no pause, since a new call waits until the grain has a silo again. */
export async function reread<T>(read: () => Promise<T>): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await read();
    } catch (error) {
      if (!isFailover(error) || attempt === MAX_ATTEMPTS) throw error;
    }
  }
}
