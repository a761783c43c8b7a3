// Describes what a server can do, both as its protocol declares it and as Towline has learned from using it.

/**
 * The features and limits of a server, which the engine uses to choose a transfer method. Each session declares
 * initial values. `applyServerMemory` then corrects the values with what Towline has observed on that server.
 */
export interface Capabilities {
  /** A read can start in the middle of a file. */
  readonly readOffset: boolean;
  /** A write can start in the middle of an existing file, so an upload can be resumed. */
  readonly writeOffset: boolean;
  /** When an upload is resumed, the server may silently lose the part that was written before. */
  readonly mayLoseStart: boolean;
  /** A write reports how many of its bytes have been stored, through `WriteRequest.onStored`. */
  readonly confirmsWrites: boolean;
  /** One file can be open several times at once, and be read or written in any order. */
  readonly ranges: boolean;
  /**
   * A file can be read more than once. This is false for a server that hands out each file only once, like a
   * mailbox.
   */
  readonly readsAgain: boolean;
  /**
   * A read fails if the file changes while it is being read, so it never mixes old and new content. The engine
   * therefore need not check afterwards that the file is unchanged.
   */
  readonly versionedReads: boolean;
  /**
   * The server has no limit on open files other than the number of connections. If false, the connection pool finds
   * the limit by opening more files until the server refuses one (`OpenFileLimit`).
   */
  readonly manyOpenFiles: boolean;
  /** Whether an uploaded file can be renamed. If this is `unknown`, the first upload tests it. */
  readonly rename: 'yes' | 'no' | 'unknown';
  /** Renaming a symbolic link renames the link itself. ProFTPD renames the link's target instead. */
  readonly renamesLinks: boolean;
  /**
   * A folder must be created before files are written to it. This is false for an object store, where folders are
   * only name prefixes.
   */
  readonly folders: boolean;
  /** An upload becomes visible only when it is complete, so it need not be written under a temporary name. */
  readonly atomicWrites: boolean;
  /** The size of a file must be known before its upload starts. */
  readonly needsSize: boolean;
  /** The hashes of a file, or of a part, must be known before its upload starts. The server checks them. */
  readonly needsHashes: boolean;
  /**
   * An upload can be given its source's modification time. If false, a file always shows the time of its upload,
   * and `Session.origin` may know the source's.
   */
  readonly keepsTimes: boolean;
  /** If set, large files can be uploaded in parts of these sizes through `Session.multipart`. */
  readonly parts?: PartLimits;
  /**
   * A file is read back exactly as it was written. This is false for mainframes, which pad files to whole records.
   */
  readonly keepsBytes: boolean;
  /**
   * Files can be copied directly between two servers that both have this capability, through
   * `Session.copyFromServer`.
   */
  readonly serverToServer: boolean;
  /** The line ending that text is converted to for `type: ascii`. */
  readonly lineEnd: string;
}

/** The allowed sizes of the parts of a multipart upload. */
export interface PartLimits {
  /** The minimum size in bytes. The last part may be smaller. */
  readonly smallest: number;
  /** The size that parts keep to, unless there would be more than `maxCount` of them. */
  readonly largest: number;
  readonly maxCount?: number;
  /** The server can say which parts it has (`Multipart.storedParts`), so an interrupted upload can be resumed. */
  readonly resumable?: boolean;
}

/** The cautious defaults for an unknown server. Each protocol overrides the values that it knows to be different. */
export const DEFAULT_CAPABILITIES: Capabilities = {
  readOffset: true,
  writeOffset: true,
  mayLoseStart: false,
  confirmsWrites: false,
  ranges: false,
  readsAgain: false,
  versionedReads: false,
  manyOpenFiles: false,
  rename: 'unknown',
  renamesLinks: false,
  folders: true,
  atomicWrites: false,
  needsSize: false,
  needsHashes: false,
  keepsTimes: true,
  keepsBytes: true,
  serverToServer: false,
  lineEnd: '\n',
};

/** The capabilities of an ordinary file system: the local disk, or a disk served by OpenSSH. */
export const FILE_SYSTEM_CAPABILITIES: Capabilities = {
  ...DEFAULT_CAPABILITIES,
  confirmsWrites: true,
  ranges: true,
  readsAgain: true,
  manyOpenFiles: true,
  rename: 'yes',
  renamesLinks: true,
};

/**
 * A feature that failed on a server, and that Towline therefore avoids. The failure may have been temporary, so the
 * feature is tried again after a day.
 */
export type Quirk =
  | 'no-pipeline'
  | 'no-ranges'
  | 'no-read-offset'
  | 'no-write-offset'
  | 'no-set-time'
  | 'no-epsv'
  | 'no-early-port'
  | 'no-mlsd'
  | 'no-size'
  | 'no-list-all'
  | 'no-mode-z'
  | 'no-fxp'
  | 'no-propfind'
  | 'no-proppatch-times'
  | 'no-fixed-content'
  | 'no-conditional-writes'
  | 'no-conditional-deletes'
  | 'no-if-match';

/** A behaviour that Towline has observed when reading or writing files on a server. */
export type ServerObservation =
  /** A file could be read a second time. */
  | 'reads-again'
  /** A file could not be read a second time, or was gone after it had been read. */
  | 'reads-once'
  /** A test showed that one file can be open several times at once on this server, and be accessed in any order. */
  | 'ranges'
  /** The account may have at most this many files open at once. */
  | `open-files ${number}`
  /**
   * Records which style of temporary name works for uploads to this server, as in `uploads-as hidden` or
   * `uploads-as filepart`.
   */
  | `uploads-as ${string}`
  /**
   * The server removes an uploaded file before Towline can rename the file from its temporary name to its final
   * name. If the site sets `partial_name`, that setting is appended to this string.
   */
  | `takes-partial-files${string}`;

/** Anything that Towline remembers about a server. */
export type ServerFact = Quirk | ServerObservation;

/**
 * The set of features that have failed on one server. A protocol client checks the set before using a feature, and
 * adds a feature to the set when the feature fails.
 */
export interface Quirks {
  has(quirk: Quirk): boolean;
  add(quirk: Quirk): void;
}

/** Everything that Towline remembers about one account on one server. */
export interface ServerMemory extends Quirks {
  has(fact: ServerFact): boolean;
  add(fact: ServerFact): void;
  delete(fact: ServerFact): void;
  values(): Iterable<ServerFact>;
}

/**
 * Corrects the capabilities that a session declares, using what is remembered about its server and the site's
 * `pipeline` setting.
 */
export function applyServerMemory(
  declared: Capabilities,
  memory: ServerMemory,
  pipeline: boolean,
): Capabilities {
  const readOffset = declared.readOffset && !memory.has('no-read-offset');
  const inOrderOnly = !pipeline || !readOffset || memory.has('no-ranges') || memory.has('no-pipeline');
  const readsAgain = (declared.readsAgain || memory.has('reads-again')) && !memory.has('reads-once');
  return {
    ...declared,
    readOffset,
    writeOffset: declared.writeOffset && !memory.has('no-write-offset'),
    ranges: (declared.ranges || memory.has('ranges')) && readsAgain && !inOrderOnly,
    readsAgain,
  };
}
