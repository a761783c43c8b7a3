import type { ApiCall } from './api-call.js';
import type { CallContext, Entry, Place, Site } from './place.js';
import type { Requester } from './pools/connection-pools.js';
import type { ApiResponse } from './protocols/api-request.js';
import type { Capabilities } from './protocols/capabilities.js';
import type { DocumentRequest, FetchedDocument } from './protocols/http/fetch-document.js';
import type { NotificationRequest } from './protocols/http/post.js';
import type { Listing } from './protocols/session.js';
import type { StageResult } from './site-test/connection-test.js';
import type { PartialNaming } from './transfer/partial/partial-names.js';
import type { Replacement } from './transfer/partial/replace-by-rename.js';
import type { TransferRecorder, TransferRequest, TransferResult } from './transfer/request.js';
import type { FolderTree, WalkOptions } from './walk.js';

/**
 * The file operations that the engine offers, bound to one caller's abort signal and log. Failed operations are
 * retried according to the site's `retry` setting, unless their comment says otherwise.
 */
export interface EngineClient {
  readonly caller: CallContext;
  /** Returns the metadata of a file or folder, or undefined if it does not exist. */
  stat(place: Place): Promise<Entry | undefined>;
  /**
   * True if the engine has a local copy of this version of the file, left from a download that could not be
   * delivered. The next transfer sends the local copy. The engine keeps such copies for servers that serve each
   * file only once.
   */
  hasSavedCopy(source: Place, entry: Entry): boolean;
  /**
   * Saves `download`, a local copy of this version of `source` that could not be delivered, for `hasSavedCopy`. It
   * does nothing if the server is known to serve a file more than once.
   */
  saveCopy(source: Place, entry: Entry, download: Place): Promise<void>;
  list(folder: Place): Promise<Listing>;
  walk(folder: Place, options: WalkOptions): Promise<FolderTree>;
  transfer(request: TransferRequest, record?: TransferRecorder): Promise<TransferResult>;
  /** Downloads a small document from a web server into memory. It is not retried. */
  fetch(request: DocumentRequest): Promise<FetchedDocument>;
  /** Adds these files to the queue's progress totals, then runs `work`, which is expected to transfer them. */
  withPlannedFiles<T>(entries: readonly Entry[], work: () => Promise<T>): Promise<T>;
  /** An object store has no folders of its own, so there this makes one only with `staysEmpty`, as a marker. */
  makeFolder(folder: Place, options?: { readonly staysEmpty?: boolean }): Promise<void>;
  /** Creates an empty file, unless the file already exists. */
  touch(place: Place): Promise<void>;
  /**
   * Deletes a file. It is not an error if the file does not exist. With `seen`, a retry leaves a new version alone
   * that has taken the name meanwhile.
   */
  remove(place: Place, seen?: Entry): Promise<void>;
  /**
   * Deletes an empty folder. Resolves with false if the folder is not empty, and with true if it was deleted or did
   * not exist.
   */
  removeFolder(folder: Place): Promise<boolean>;
  /** Renames a file or folder to another path on the same site. It is not retried. */
  rename(place: Place, path: string): Promise<void>;
  /**
   * Renames a file onto another. Resolves with false, having changed nothing, if the old file cannot be renamed to
   * `keepOldAt`.
   */
  replace(replacement: Replacement): Promise<boolean>;
  /** Gives a file a second name. Resolves with false if the site has no hard links, or refuses this one. */
  hardLink(place: Place, path: string): Promise<boolean>;
  capabilities(site: Site): Promise<Capabilities>;
  /** Returns how partial files are named in this folder, as far as uploads have shown. */
  partialNaming(folder: Place): PartialNaming;
  /** For a site that gives files the time of their upload: the original's time, if it was stored with the file. */
  originalTime(place: Place): Promise<number | undefined>;
  /** Reads a whole file into memory. */
  readAll(place: Place, entry: Entry): Promise<Buffer>;
  chmod(place: Place, mode: number): Promise<void>;
  /**
   * Changes to `folder`, sends raw FTP commands and returns their replies. The connection is closed afterwards, and
   * the commands are not retried.
   */
  quote(folder: Place, commands: readonly string[]): Promise<string[]>;
  /**
   * Streams a file's bytes to `consume`, without retrying. Each chunk is only valid until the next chunk is
   * requested.
   */
  read<T>(place: Place, entry: Entry, consume: (chunks: AsyncIterable<Buffer>) => Promise<T>): Promise<T>;
  /**
   * Returns a client that uses another abort signal, and that calls `onTransfer` for each transfer that it queues.
   */
  withSignal(signal: AbortSignal, onTransfer: Requester['onTransfer']): EngineClient;
  /** Sends a notification to a web server by POST or PUT. It is not retried. */
  post(request: NotificationRequest): Promise<void>;
  /** Sends a request to a web server's API, and throws unless the server accepts it. */
  call(call: ApiCall): Promise<ApiResponse>;
  /** Resolves the symbolic links in a folder's path. */
  realPlace(folder: Place): Promise<Place>;
  /**
   * Returns the SHA-256 of a file, or of its first `length` bytes. For a symbolic link, returns text that names the
   * link's target.
   */
  digest(place: Place, entry: Entry, length?: number): Promise<string>;
  /** Returns the `placeKey` of each file that Towline started to write under its final name and did not finish. */
  findHalfWrittenFiles(): Promise<Set<string>>;
  /** Starts opening as many connections as the site allows, without waiting for them. */
  warmUp(site: Site): void;
  /** Checks that Towline can connect and log in to the site. It is not retried. */
  logIn(site: Site): Promise<void>;
  /**
   * Connects only far enough to verify the server's host key or certificate, and sends no credentials. It is not
   * retried.
   */
  verifyServerIdentity(site: Site): Promise<void>;
  /**
   * Tests a site stage by stage, on a connection outside the pool. With `write`, it also uploads small test files
   * and records what the server supports.
   */
  testSite(site: Site, options?: { write?: boolean }): Promise<StageResult[]>;
}
