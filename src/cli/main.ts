#!/usr/bin/env node
// The CLI's entry point. It loads the bundled program through V8's code cache, because compiling the bundle would
// take as long as the rest of a command.
import { createRequire } from 'node:module';
import type * as Program from './run-program.js';

// Use `getBuiltinModule` instead of `import`. Importing a built-in module also loads the exports that Node otherwise
// loads on first use, such as the stream classes of `node:fs`.
const { readFileSync, renameSync, writeFileSync } = process.getBuiltinModule('node:fs');
const { cachedDataVersionTag, setFlagsFromString } = process.getBuiltinModule('node:v8');
const { Script } = process.getBuiltinModule('node:vm');

const require = createRequire(import.meta.url);
const bundle = require.resolve('./bundle.cjs');
// V8 accepts a cache only under the flags that it was made with. The tag stands for those and for V8's version.
const cache = `${bundle}.${process.version}-${process.platform}-${process.arch}-${cachedDataVersionTag()}.cache`;

function ignoreErrors<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

const script = new Script(`(function (module, require, __filename) {${readFileSync(bundle, 'utf8')}\n})`, {
  filename: bundle,
  cachedData: ignoreErrors(() => readFileSync(cache)),
});
const program = { exports: {} as typeof Program };
(script.runInThisContext() as (...args: unknown[]) => void)(program, require, bundle);

process.exitCode = await program.exports.runProgram(process.argv);

if (script.cachedDataRejected !== false) {
  ignoreErrors(() => {
    // Undo `tuneHeapGrowth`, so that the flags are those that the next start will have.
    setFlagsFromString('--heap-growing-percent=0');
    // V8 does not detect a corrupt cache, so write it to a temporary file and rename it atomically.
    writeFileSync(`${cache}.${process.pid}`, script.createCachedData(), { flush: true });
    renameSync(`${cache}.${process.pid}`, cache);
  });
}
