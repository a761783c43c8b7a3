import { createRequire } from 'node:module';
import type Iconv from 'iconv-lite';

/** Loaded on first use, to keep commands quick to start. */
export const charsets = (): typeof Iconv => createRequire(import.meta.url)('iconv-lite') as typeof Iconv;
