import { createRequire } from 'node:module';
import { workerPool } from 'millrace';

const loaded = () => Object.keys(createRequire(import.meta.url).cache).some((path) => path.includes('piscina'));

const pool = workerPool({ module: new URL('./jobs.mjs', import.meta.url) });
const before = loaded();
const result = await pool.result(pool.start('square', 6));
console.log(JSON.stringify({ before, result, after: loaded() }));
