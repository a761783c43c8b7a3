import { LocalSession } from './local.js';
import { FULL_LOAD, type Protocol } from './session.js';
import type { Scheme } from './site.js';

// Maps each URL scheme to its protocol. The network clients are imported on first use, so that commands start
// quickly.

const local: Protocol = {
  loads: { query: 1, small: 1, medium: 2, bulk: 8, relay: 1 },
  maySupportRanges: true,
  connect: () => Promise.resolve(new LocalSession()),
};

const ftp: Protocol = {
  // How much of a connection's capacity (`FULL_LOAD`, 64) each kind of operation uses. With `small: 12`, five small
  // files share one connection. One file is transferred while the other four are waiting, being checked or being
  // renamed.
  loads: { query: 1, small: 12, medium: 20, bulk: FULL_LOAD, relay: FULL_LOAD },
  maySupportRanges: false,
  connect: async (...args) => (await import('./ftp/connect.js')).connectFtp(...args),
};

const sftp: Protocol = {
  loads: { query: 1, small: 1, medium: 6, bulk: 20, relay: 4 },
  maySupportRanges: true,
  connect: async (...args) => (await import('./sftp/connect.js')).connectSftp(...args),
};

const http: Protocol = {
  loads: { query: FULL_LOAD, small: FULL_LOAD, medium: FULL_LOAD, bulk: FULL_LOAD, relay: FULL_LOAD },
  maySupportRanges: true,
  connect: async (site, options) => new (await import('./http/session.js')).HttpSession(site, options),
};

const s3: Protocol = {
  // A connection carries one request at a time. A second query is signed meanwhile, and leaves as the first ends.
  loads: { ...http.loads, query: FULL_LOAD / 2 },
  maySupportRanges: true,
  batchesStats: true,
  connect: async (...args) => (await import('./s3/connect.js')).connectS3(...args),
};

export const PROTOCOLS: Record<Scheme, Protocol> = {
  local,
  ftp,
  ftpes: ftp,
  ftps: ftp,
  sftp,
  http,
  https: http,
  s3,
};
