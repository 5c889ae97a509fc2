import { startChat } from '../../apps/chat/server.ts';
import { chatSiloOptions } from '../../apps/chat/silo-options.ts';
import type { Side } from '../row.ts';
import { runCrowd } from './crowd.ts';
import { withSilo } from './grains.ts';

export const room: Side = (setting) =>
  withSilo({ ...chatSiloOptions(), dataDir: setting.dataDir }, async (silo) => {
    const chat = await startChat(silo);
    try {
      return await runCrowd({ port: chat.port, setting, hasPresence: true });
    } finally {
      await chat.close();
    }
  });
