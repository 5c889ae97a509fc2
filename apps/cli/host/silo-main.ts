// The program of each process of `run --silos N`.
import { type ErrorCode, MillraceError } from 'millrace';
import { serveParent } from '../../shared/silo-process.ts';
import { failureOf } from '../failure.ts';
import { host } from './host.ts';
import type { Job } from './job.ts';

await serveParent<Job>((job, stop, ready) =>
  host(job, stop, (addresses) => ready(JSON.stringify(addresses))).catch((error) => {
    // Only a MillraceError reaches the parent with its code.
    const { code, message } = failureOf(error);
    throw new MillraceError(code as ErrorCode, message);
  }),
);
