// The interface that every protocol implements (`Session`), and the types of its requests and results.
import { TowlineError } from '../../errors/error.js';
import type { ApiRequest, ApiResponse, RequestBody } from './api-request.js';
import type { Capabilities, Quirks } from './capabilities.js';
import type { Site } from './site.js';
import type { TrustStore } from './trust.js';

export type { Quirk, Quirks } from './capabilities.js';

/** The metadata of a file, folder or symbolic link. `modified` is in milliseconds since the epoch. */
export interface Entry {
  readonly name: string;
  readonly type: 'file' | 'directory' | 'link';
  readonly size?: number;
  readonly modified?: number;
  /** The precision of `modified`, in milliseconds. Some listings only give the minute or the day. */
  readonly precision: number;
  readonly mode?: number;
  /** The server's identifier for this version of the file (an ETag). */
  readonly version?: string;
  /** True if every edit changes `version`. Many web servers make their ETags of the size and time alone. */
  readonly isVersionExact?: boolean;
}

/** The contents of one folder. */
export interface Listing {
  readonly entries: Entry[];
  /** The reasons why `entries` may be incomplete, as messages. Empty if the listing is complete. */
  readonly gaps: string[];
}

/**
 * The abort signal and log functions of one caller. Sessions are shared between callers, so this is passed to every
 * call.
 */
export interface CallContext {
  readonly signal: AbortSignal;
  readonly trace: (line: string) => void;
  readonly inform: (message: string) => void;
  readonly warn: (message: string) => void;
}

export function warnOfNewVersion(path: string, caller: CallContext): void {
  caller.warn(`${path} was replaced just as it was to be deleted. The new version stays.`);
}

/** Says which bytes of a file to read, and whether to read them in text mode. */
export interface ReadRequest {
  readonly start: number;
  /** The offset at which to stop (exclusive). If omitted, the read continues to the actual end of the file. */
  readonly end?: number;
  /** The file's last known metadata. Its size is used as a hint for reading ahead. */
  readonly expected?: Entry;
  readonly text?: boolean;
}

/** Says where in a file to write, and which attributes to give the file. */
export interface WriteRequest {
  /**
   * Where to start writing. At 0, the file is created or truncated. At any other offset it must already exist, and
   * its other bytes are kept.
   */
  readonly offset: number;
  /** The exact number of bytes that will be written. It is used by sessions that declare `needsSize`. */
  readonly size?: number;
  /** The hashes of those bytes, for sessions that declare `needsHashes`. They are left out for a small file. */
  readonly hashes?: UploadHashes;
  readonly modified?: number;
  readonly mode?: number;
  /** Identifies this upload. A session that has `origin` stores it with the file. */
  readonly id?: string;
  /**
   * For sessions that declare `atomicWrites`: the only `Entry.version` that may be overwritten, or null for none.
   * If the server has another, the write fails with a `fallback` error.
   */
  readonly replaces?: string | null;
  readonly text?: boolean;
  /** Asks the server to flush the file to disk, because the source is about to be deleted. */
  readonly durable?: boolean;
  /**
   * Called with the number of bytes of this write that are stored so far, counted from `offset`. Only sessions that
   * declare `confirmsWrites` call it.
   */
  readonly onStored?: (bytes: number) => void;
  /**
   * Called when the server confirms that it has the whole file. The write can still fail afterwards, because the
   * session then asks the server for the file's size.
   */
  readonly onClosed?: () => void;
}

/** What to store with a written file, and which file it may replace. */
export type FileAttributes = Pick<WriteRequest, 'modified' | 'mode' | 'id' | 'replaces'>;

/** What a server has kept of a file's `WriteRequest`. */
export type UploadOrigin = Pick<WriteRequest, 'modified' | 'id'>;

/** The hashes of an upload's content, in hexadecimal. */
export interface UploadHashes {
  readonly md5: string;
  readonly sha256: string;
}

/**
 * A file's content as a sequence of buffers. Buffers are reused, so a chunk is only valid until the next one is
 * requested.
 */
export type Chunks = AsyncIterable<Buffer> | Iterable<Buffer>;

/** Returns the whole content in one buffer. Each chunk is copied, because its buffer may be reused. */
export async function joinChunks(chunks: Chunks): Promise<Buffer> {
  const copies: Buffer[] = [];
  for await (const chunk of chunks) copies.push(Buffer.from(chunk));
  return Buffer.concat(copies);
}

export const HASH_ALGORITHMS = ['sha256', 'sha1', 'md5', 'crc32'] as const;
/** A hash that a server may be able to compute. `HASH_ALGORITHMS` lists them in order of preference. */
export type HashAlgorithm = (typeof HASH_ALGORITHMS)[number];
/** The hash of a file's content. */
export interface Digest {
  readonly algorithm: HashAlgorithm;
  readonly hex: string;
}

/** Identifies a multipart upload that is in progress. */
export interface MultipartUpload {
  readonly id: string;
  readonly path: string;
  /** The total number of parts. */
  readonly parts: number;
}

/** Hashes a copy in blocks, each of which needs its bytes in order. See `Session.startCheck`. */
export interface ContentCheck {
  readonly blockSize: number;
  /** Bytes whose turn it is not are ignored. */
  update(chunk: Buffer, offset: number): void;
  /** Returns the ranges before `end` that have not been hashed yet. */
  missingBefore(end: number): [start: number, end: number][];
}

/** The file that an object store is to copy. */
export interface StoredSource {
  readonly site: Site;
  readonly path: string;
  /** The `Entry.version` that it must have. */
  readonly version?: string;
  /** If true, the copy takes over the time that is stored with the file, as after a rename. */
  readonly keepsTime?: boolean;
}

/** One part to upload. It has `md5` if the session declares `needsHashes`. */
export interface PartRequest {
  readonly index: number;
  readonly size: number;
  readonly md5?: string;
}

/** A part on the server: the size that the server reports for it, and the tag to pass to `Multipart.complete`. */
export interface StoredPart {
  readonly size: number | undefined;
  readonly tag: string;
}

/**
 * Uploads a file in parts, which the server then joins. The calls for one upload may use different sessions of the
 * same account.
 */
export interface Multipart {
  /** Starts an upload and resolves with its id, or with undefined if this file cannot be sent in parts. */
  begin(
    path: string,
    request: FileAttributes & { size: number },
    caller: CallContext,
  ): Promise<string | undefined>;
  writePart(
    upload: MultipartUpload,
    part: PartRequest,
    chunks: Chunks,
    caller: CallContext,
  ): Promise<StoredPart>;
  /** Resolves with the parts that have arrived, by index, or with undefined if the upload cannot be resumed. */
  storedParts?(upload: MultipartUpload, caller: CallContext): Promise<Map<number, StoredPart> | undefined>;
  /** Joins the parts into the file, and resolves with the file's size. */
  complete(
    upload: MultipartUpload,
    tags: readonly string[],
    request: FileAttributes & { size: number },
    caller: CallContext,
  ): Promise<number | undefined>;
  /** Cancels the uploads to `path` that began too long ago to be still going on, whoever began them. */
  abortStale?(path: string, caller: CallContext): Promise<void>;
  /** Cancels the upload and deletes any parts that were uploaded. */
  abort(upload: MultipartUpload, caller: CallContext): Promise<void>;
}

/**
 * The server refused to open a file or folder. Servers give the same error when too many files are open, so the
 * pool may retry with fewer open files.
 */
export class OpenRefusedError extends TowlineError {
  constructor(
    readonly refusal: TowlineError,
    readonly site: Site,
    /**
     * Returns the error to report if the server refused while no other file was open, which rules out a limit on
     * open files as the cause.
     */
    readonly errorWhenAlone: () => TowlineError = () => refusal,
  ) {
    super(refusal.code, refusal.message, refusal);
  }
}

/**
 * One logged-in connection to a server, or the local disk. Its methods may be called concurrently, and only throw
 * `TowlineError`.
 */
export interface Session {
  readonly closed: boolean;
  readonly capabilities: Capabilities;
  list(path: string, caller: CallContext): Promise<Listing>;
  /**
   * Lists a folder and all that is below it in few requests. The listings are keyed by relative path, with "" for
   * the folder itself. That of a folder for which `enters` is false may be incomplete.
   */
  listTree?(
    path: string,
    enters: (relative: string) => boolean,
    caller: CallContext,
  ): Promise<Map<string, Listing>>;
  /** Returns a path's metadata, following symbolic links. Resolves with undefined if the path does not exist. */
  stat(path: string, caller: CallContext): Promise<Entry | undefined>;
  /** Does `stat` for several paths of one folder. Those that are cheaper to look up alone are not in the result. */
  statMany?(paths: readonly string[], caller: CallContext): Promise<Map<string, Entry | undefined>>;
  /** Returns what was stored with a file when it was uploaded, or undefined if the file does not exist. */
  origin?(path: string, caller: CallContext): Promise<UploadOrigin | undefined>;
  /**
   * Begins to check a copy against the checksum that the server keeps for this version of the file, if it keeps one. A
   * read of a whole file does that by itself, so this is for a copy that is put together from ranges.
   */
  startCheck?(path: string, entry: Entry, caller: CallContext): Promise<ContentCheck | undefined>;
  /** Throws unless the content that `check` was given matches. Any session of the account may have begun it. */
  finishCheck?(check: ContentCheck, caller: CallContext): Promise<void>;
  read(path: string, request: ReadRequest, caller: CallContext): AsyncIterable<Buffer>;
  /** Writes a file, and resolves with the size that the server reports for it afterwards, if any. */
  write(
    path: string,
    chunks: Chunks,
    request: WriteRequest,
    caller: CallContext,
  ): Promise<number | undefined>;
  /**
   * Renames a file or folder, replacing `to` if the server can do that in one step. `size` is used to extend the
   * timeout for servers that rename by copying.
   */
  rename(from: string, to: string, caller: CallContext, size?: number): Promise<void>;
  /** Deletes a file. Given `version`, a server that can check it leaves any other version alone. */
  remove(path: string, caller: CallContext, version?: string): Promise<void>;
  mkdir(path: string, caller: CallContext): Promise<void>;
  /** Deletes a folder, and fails if it is not empty. */
  rmdir(path: string, caller: CallContext): Promise<void>;
  /**
   * Fetches each file's modification time to the second, for servers whose listings are less precise. Resolves with
   * an empty array if the server does not support this.
   */
  exactTimes?(paths: readonly string[], caller: CallContext): Promise<(number | undefined)[]>;
  /** Resolves the symbolic links in a folder's path. */
  realPath(path: string, caller: CallContext): Promise<string>;
  /**
   * Asks the server to hash a file with the first of `algorithms` that it supports. Resolves with undefined if it
   * supports none.
   */
  hash?(path: string, algorithms: readonly HashAlgorithm[], caller: CallContext): Promise<Digest | undefined>;
  chmod?(path: string, mode: number, caller: CallContext): Promise<void>;
  /**
   * Changes to `folder` and sends the user's raw commands, stopping at the first refusal. The session must not be
   * reused afterwards.
   */
  quote?(folder: string, commands: readonly string[], caller: CallContext): Promise<string[]>;
  /** Sends a request to a web server's API. Throws unless the server accepts it. */
  call?(request: ApiRequest, body: RequestBody | undefined, caller: CallContext): Promise<ApiResponse>;
  /** Must be present if the session declares the `parts` capability. */
  readonly multipart?: Multipart;
  /**
   * Makes another server send a file directly to this one. Resolves with undefined if the two servers cannot do
   * that.
   */
  copyFromServer?(
    source: { session: ReadableSession; path: string; size?: number },
    path: string,
    request: FileAttributes,
    caller: CallContext,
  ): Promise<{ size?: number } | undefined>;
  /** Has an object store copy a file from a site on the same store (`isSameStore`), and resolves with its size. */
  copyWithin?(
    source: StoredSource,
    path: string,
    request: FileAttributes,
    caller: CallContext,
  ): Promise<number | undefined>;
  /** The optional features that the server advertises, for display only. */
  readonly advertisedFeatures?: readonly string[];
  /** Returns the server's current time, or undefined if the server does not report it. */
  clock?(caller: CallContext): Promise<number | undefined>;
  readLink?(path: string, caller: CallContext): Promise<string>;
  makeLink?(path: string, pointsTo: string, caller: CallContext): Promise<void>;
  /** Gives the file at `path` a second name, which must be unused. Returns undefined if the server has no hard links. */
  hardLink?(path: string, newPath: string, caller: CallContext): Promise<void> | undefined;
  /** Flushes a folder to disk, so that renames in it survive a power failure. */
  flushFolder?(path: string): Promise<void>;
  keepAlive?(): void;
  /** Closes the connection politely, without waiting long for the server. */
  close(): Promise<void>;
  /** Closes the connection immediately. All calls in progress fail. */
  destroy(): void;
}

/** The methods of a session that are needed to use it as the source of a copy. */
export type ReadableSession = Pick<Session, 'stat' | 'read' | 'hash' | 'startCheck' | 'finishCheck'>;

/** What a protocol needs, besides the site, to open a session. */
export interface SessionOptions {
  readonly trust: TrustStore;
  readonly quirks: Quirks;
  /**
   * The protocol must await this before sending credentials. Until one login has succeeded, it lets only one
   * connection log in at a time, so that a wrong password is tried only once.
   */
  readonly mayLogIn: () => Promise<void>;
  /** Must be called when the server has accepted the login. */
  readonly loggedIn: () => void;
  /** Called as each stage of connecting succeeds. `towline site test` uses it to report progress. */
  readonly reached?: (stage: 'connect' | 'encryption', detail: string) => void;
}

/**
 * The capacity of one connection, in arbitrary units. Each operation uses some of these units (see
 * `Protocol.loads`). Operations can share a connection as long as their total does not exceed the capacity.
 */
export const FULL_LOAD = 64;

/**
 * The kinds of operation, by how much of a connection they use. `query` is a short request. `small`, `medium` and
 * `bulk` are file transfers of increasing size. `relay` is the read or the write of a copy between two servers. If
 * such a copy is large enough to be `bulk`, it uses `bulk` instead.
 */
export type LoadKind = 'query' | 'small' | 'medium' | 'bulk' | 'relay';

/** Describes a protocol to the connection pools: how to connect, and how much work a connection can carry. */
export interface Protocol {
  /** How much of a connection's capacity (`FULL_LOAD`) each kind of operation uses. */
  readonly loads: Readonly<Record<LoadKind, number>>;
  /**
   * True if some servers of this protocol can transfer several byte ranges of one file in parallel. If true,
   * Towline opens all allowed connections for a large file right away, without waiting to learn whether this
   * particular server supports ranges.
   */
  readonly maySupportRanges: boolean;
  /** True if its sessions have `statMany`. */
  readonly batchesStats?: boolean;
  connect(site: Site, options: SessionOptions, caller: CallContext): Promise<Session>;
}
