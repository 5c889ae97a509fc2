import { withChild } from '../child.ts';
import type { Side } from '../row.ts';
import { postReadings } from './http-load.ts';

const against =
  (server: string): Side =>
  (setting) =>
    withChild({ program: new URL(server, import.meta.url), request: setting }, (port: number) =>
      postReadings(port, setting),
    );

export const gateway = against('./gateway-server.js');
export const bareFastify = against('./bare-fastify-server.js');
