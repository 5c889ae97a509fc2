import { onTestFinished, test } from 'vitest';
import { privateMongoServer } from '../support/mongodb.ts';
import { mongoAlone } from './support/backends.ts';
import { survivesKill } from './support/kill.ts';

test('MongoDB alone carries a cluster through kill -9 and a return', async ({ annotate }) => {
  const mongo = await privateMongoServer();
  onTestFinished(() => mongo.stop());
  await survivesKill(mongoAlone(mongo), annotate);
});
