import { resolve } from 'node:path';
import { type BackupOptions, backupStore, restoreStore } from 'millrace';
import { whole } from '../../shared/terminal.ts';
import { invalid, readLayers } from '../config/layers.ts';
import { validate } from '../config/validate.ts';
import { type Action, type Flags, print } from '../invocation.ts';

function optionsOf(dir: string, flags: Flags): BackupOptions {
  const config = validate(readLayers(flags));
  if (config['store.kind'] === 'mongodb')
    invalid("This is for the embedded store. For MongoDB, use MongoDB's own tools.");
  return { dataDir: config.dataDir, backupDir: resolve(dir) };
}

export const backup: Action = async ([dir = ''], flags) => {
  const options = optionsOf(dir, flags);
  const { bytes } = await backupStore(options);
  print(flags, { ...options, bytes }, [`Backed up ${options.dataDir} to ${options.backupDir}: ${whole(bytes)} bytes.`]);
};

export const restore: Action = async ([dir = ''], flags) => {
  const options = optionsOf(dir, flags);
  const { bytes } = await restoreStore(options);
  print(flags, { ...options, bytes }, [
    `Restored ${options.dataDir} from ${options.backupDir}: ${whole(bytes)} bytes.`,
  ]);
};
