#!/usr/bin/env node
// Starts the bundled program from V8's code cache: compiling it would take as long as all the rest of a command.
import { createRequire } from 'node:module';
import type * as Program from './run-program.js';

// Importing these would also load all that they only offer, such as streams.
const { readFileSync, renameSync, writeFileSync } = process.getBuiltinModule('node:fs');
const { Script } = process.getBuiltinModule('node:vm');

const require = createRequire(import.meta.url);
const bundle = require.resolve('./bundle.cjs');
const cache = `${bundle}.${process.version}-${process.platform}-${process.arch}.cache`;

function ifPossible<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

const script = new Script(`(function (module, require, __filename) {${readFileSync(bundle, 'utf8')}\n})`, {
  filename: bundle,
  cachedData: ifPossible(() => readFileSync(cache)),
});
const program = { exports: {} as typeof Program };
(script.runInThisContext() as (...args: unknown[]) => void)(program, require, bundle);

process.exitCode = await program.exports.runProgram(process.argv);

if (script.cachedDataRejected !== false) {
  ifPossible(() => {
    // V8 does not check a cache for damage, so it must appear whole.
    writeFileSync(`${cache}.${process.pid}`, script.createCachedData(), { flush: true });
    renameSync(`${cache}.${process.pid}`, cache);
  });
}
