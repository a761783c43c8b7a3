import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

const require = createRequire(import.meta.url);

/** By the package's name, since the bundler moves this code. */
export const inPackage = (path: string): string =>
  join(dirname(require.resolve('towline/package.json')), path);

export const VERSION = (require('towline/package.json') as { version: string }).version;
