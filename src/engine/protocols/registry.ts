import { EOL } from 'node:os';
import { LocalSession } from './local.js';
import { FULL_LOAD, type Abilities, type Protocol, type Quirks } from './session.js';
import type { Scheme } from './site.js';

function unless(quirks: Quirks, able: Omit<Abilities, 'readOffset' | 'writeOffset'>): Abilities {
  const readOffset = !quirks.has('no-read-offset');
  const writeOffset = !quirks.has('no-write-offset');
  const ranges = able.ranges && readOffset && !quirks.has('no-ranges') && !quirks.has('no-pipeline');
  return { ...able, readOffset, writeOffset, ranges };
}

// The clients are loaded on first use, to keep commands quick to start.

const local: Protocol = {
  loads: { query: 1, small: 1, medium: 2, bulk: 8, relay: 1 },
  abilities: (quirks) => unless(quirks, { ranges: true, lineEnd: EOL }),
  connect: () => Promise.resolve(new LocalSession()),
};

const ftp: Protocol = {
  // Five small files share a connection, at the stages of renaming, checking, sending and waiting.
  loads: { query: 1, small: 12, medium: 20, bulk: FULL_LOAD, relay: FULL_LOAD },
  abilities: (quirks) => unless(quirks, { ranges: false, lineEnd: '\r\n' }),
  connect: async (...args) => (await import('./ftp/connect.js')).connectFtp(...args),
};

const sftp: Protocol = {
  loads: { query: 1, small: 1, medium: 6, bulk: 20, relay: 4 },
  abilities: (quirks) => unless(quirks, { ranges: true, lineEnd: '\n' }),
  connect: async (...args) => (await import('./sftp/connect.js')).connectSftp(...args),
};

const http: Protocol = {
  loads: { query: FULL_LOAD, small: FULL_LOAD, medium: FULL_LOAD, bulk: FULL_LOAD, relay: FULL_LOAD },
  abilities: (quirks) => ({
    ...unless(quirks, { ranges: true, versionedReads: true, lineEnd: '\n' }),
    writeOffset: false,
  }),
  connect: async (site, surroundings) =>
    new (await import('./http/session.js')).HttpSession(site, surroundings),
};

export const PROTOCOLS: Record<Scheme, Protocol> = {
  local,
  ftp,
  ftpes: ftp,
  ftps: ftp,
  sftp,
  http,
  https: http,
};
