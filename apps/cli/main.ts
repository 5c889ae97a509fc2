#!/usr/bin/env node
import { runCommandLine } from './command-line.ts';

// A reader such as `head` may leave early, which is no failure of ours.
process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));

const code = await runCommandLine(process.argv.slice(2));
// An app module may have left timers or sockets open, so the process is ended, once its output has gone.
for (const stream of [process.stdout, process.stderr]) await new Promise((resolve) => stream.write('', resolve));
process.exit(code);
