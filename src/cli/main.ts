#!/usr/bin/env node
import { steadyHeapGrowth } from './heap.js';
import { runProgram } from './program.js';

// A reader that leaves early, as in `towline ls | head`, is no fault of ours.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined);

steadyHeapGrowth();
process.exitCode = await runProgram(process.argv);
