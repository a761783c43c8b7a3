import type { Generated } from 'kysely';
import type { Delivery, TrackedState } from '../deliveries/records.js';
import type { FileOutcome, RunStatus, StepRecord } from '../runs/records.js';

/** Sums over the finished runs of one rule that ended with one status. */
export interface RunTotals {
  rule: string;
  status: RunStatus;
  runs: number;
  files: number;
  bytes: number;
}

/**
 * The database schema after the last migration. Times are milliseconds since 1970, booleans are 0 or 1, and columns
 * named `run` contain a run's id unless stated otherwise.
 */
export interface Tables {
  /** The YAML `text` of each version of a rule that a run has used. */
  rule_versions: { version: string; text: string };
  /** One row for each run, finished or not. */
  runs: {
    /** A sequence number, in order of creation. */
    seq: Generated<number>;
    id: string;
    rule: string;
    /** The version of the rule, as a key into `rule_versions`. */
    version: string;
    status: RunStatus;
    trigger: string;
    /** What triggered the run, in words, such as a file's name. */
    cause: string;
    /** Why the run was skipped or canceled, or what it left pending. */
    note: string | null;
    /**
     * Runs of one rule that have the same `lane` value execute one after another. The value is a file's key if the
     * run is for that file, or empty if the run is for the whole rule. If it is null, the run waits for no other
     * run.
     */
    lane: string | null;
    /** The process that is responsible for the run, or `NO_OWNER`. */
    owner: string;
    /** The number of attempts started so far. */
    attempt: number;
    /**
     * The earliest time at which the next attempt may start. It is 0 for "now", and `NEVER` while the rule is
     * paused.
     */
    due_at: number;
    /** Set to ask the run's owner to cancel the run. */
    cancel_reason: string | null;
    created_at: number;
    started_at: number | null;
    finished_at: number | null;
    /** The number of files copied or moved. */
    files: number;
    bytes: number;
    /** A `Failure` as JSON. */
    error: string | null;
    /** The progress of an unfinished run (a `RunProgress` as JSON), from which the next attempt resumes. */
    position: string | null;
    /**
     * Not null while the run is stopped until a person decides what to do. The value is the id of the planned
     * deletions that the person can approve, or empty if there is nothing to approve.
     */
    held: string | null;
    /** The id of the deletion plan that a person has approved. */
    approved: string | null;
    /**
     * The steps in the rule's `do` list that the run completed, as JSON. The `position` column is cleared when the
     * run ends, but this column is kept so that a retry can resume.
     */
    checkpoint: string | null;
    /** The id of the earlier run that this run retries or sends again. */
    repeats: string | null;
    /** 1 once the finished run has been added to the search index (`run_names`) and to the totals. */
    filed: Generated<number>;
    /**
     * Not null if the run failed, and the failure has been neither resolved nor dismissed. The value identifies the
     * work that failed, and usually equals the `lane` column. A later run that does the same work can resolve the
     * failure.
     */
    open: string | null;
    /**
     * In a cluster, only workers with this label can take the run. If the label is a node's name, only that node
     * can take the run.
     */
    label: string | null;
    /** In a cluster, the node (data folder) that ran the latest attempt, and so has the run's work files. */
    node: string | null;
    /**
     * In a cluster, a counter that goes up each time the run becomes due again. Each value gets one job in the job
     * queue.
     */
    ticket: Generated<number>;
    /** The highest `ticket` that is known to have been added to the job queue. */
    dispatched: Generated<number>;
  };
  /** The `RunEvent` of each run, as JSON. */
  run_events: { run: string; event: string };
  /** A `StepRecord` for each step of each attempt. `inputs` and `error` are JSON. */
  run_steps: {
    run: string;
    step: string;
    attempt: number;
    name: string | null;
    action: string;
    status: StepRecord['status'];
    inputs: string;
    started_at: number;
    finished_at: number | null;
    error: string | null;
  };
  /** A `FileRecord` for each file that a step of a run handled. `error` is JSON. */
  run_files: {
    run: string;
    step: string;
    source: string;
    name: string;
    target: string | null;
    outcome: FileOutcome;
    reason: string | null;
    size: number | null;
    bytes: number;
    duration: number;
    error: string | null;
    /**
     * The file's new location, if the trigger's `after` or `failed` option moved the file. It is a `StoredFile` as
     * JSON.
     */
    made: string | null;
  };
  /** The logs of runs, in chunks. `entries` is a JSON array of `LogEntry`. */
  run_logs: { run: string; entries: string };
  /** The index for searching runs by file name. `rowid` is the run's `seq`, and `names` comes from `indexText`. */
  run_names: { rowid: number; names: string };
  /** A log of new runs and status changes, written by database triggers. Here `run` is the run's `seq`. */
  run_changes: { number: Generated<number>; run: number };
  /** Totals for the runs that finished in the hour that starts at `hour`. */
  hourly_totals: RunTotals & { hour: number };
  /** All-time totals. `last_at` is when the latest of these runs finished. */
  rule_totals: RunTotals & { last_at: number };
  /**
   * The files and podcast episodes that triggers have seen, so that each version of a file or episode starts only
   * one run.
   */
  seen: {
    rule: string;
    /** The key of the watched folder, or of the feed. */
    folder: string;
    /** The file's path relative to the folder, or the episode's key. */
    path: string;
    /** Identifies the file's version, or is `GONE` for a deletion. For an episode it is a `StoredEpisode` as JSON. */
    version: string;
    /**
     * - `taken`: a run is handling the file.
     * - `done`: this version needs no further run.
     * - `again`: the trigger should submit the file again, from `retry_at` on.
     */
    state: 'taken' | 'done' | 'again';
    /** The latest run that took the file, or null if none has. */
    run: string | null;
    /**
     * 1 if this version of the file replaced an earlier version. The run that handles the file must then treat it
     * as changed.
     */
    changed: number;
    /** How many runs in a row have failed for this version. It determines the retry delay. */
    failures: number;
    retry_at: number | null;
    /** When the file was first found to be missing from the folder. Null while it is there. */
    missing_since: number | null;
  };
  /** The files to which rules have saved podcast episodes. */
  downloads: {
    rule: string;
    /** The feed's key, as in `seen.folder`. */
    feed: string;
    /** The episode's key, as in `seen.path`. */
    episode: string;
    /** The id of the site that has the file. */
    site: string;
    path: string;
    /** The size and modification time as saved. They show whether someone has changed the file since. */
    size: number | null;
    modified: number | null;
    published_at: number;
    saved_at: number;
  };
  /**
   * The ids that senders gave their webhook calls, each with the run that the call started. Despite its name, this
   * table is unrelated to file deliveries.
   */
  deliveries: { rule: string; id: string; run: string; received_at: number };
  /** One `TrackedFile` in each row. Fields that no query needs are stored as JSON in `record`. */
  tracked_files: {
    id: string;
    rule: string;
    run: string;
    state: TrackedState;
    /** The `placeKey` by which the file is looked up. */
    key: string;
    name: string;
    /** When the file began to wait for delivery. */
    since: number;
    /** The file's pending deliveries as JSON, with those of the steps that it has not reached yet. */
    pending: string | null;
    /**
     * The time from which the file's wait counts towards the `alert_after` limit. It is later than the `since`
     * column if the `min_age` or `settle` option delays the file.
     */
    waits_from: number;
    /** When the file is next retried. Null if no automatic retry is planned. */
    retry_at: number | null;
    /** 1 if a step has already processed the file and left it pending. */
    is_tried: number;
    /** 1 if the file is pending because of an error. */
    has_failed: number;
    /**
     * 1 if the remaining deliveries depend on a file that Towline has moved or created, such as the moved source or
     * a stored archive.
     */
    is_staged: number;
    /** 1 if the row records an `only_changed` backup. */
    is_backup: number;
    /**
     * When Towline finished with the file. The row's retention period starts at this time. Null while work remains.
     * Also null while a copy of the file is protected against replacement and deletion (see
     * `file_deliveries.guard`).
     */
    closed_at: number | null;
    /** `TrackedFile.rank`. Null unless the rule has `order`. */
    rank: string | null;
    record: string;
  };
  /** The values of `file.sequence` that have been handed out, and that may still turn out to be unused. */
  sequence_numbers: {
    rule: string;
    number: number;
    /** The id of the tracked file, and the archive member if there is one. */
    file: string;
    part: string;
    assigned_at: number;
  };
  /** The content that rules with `duplicates` have delivered, or are delivering. */
  delivered_contents: {
    rule: string;
    /** The SHA-256 of the content. */
    hash: string;
    /** The id and the name of the tracked file that had this content. */
    file: string;
    name: string;
    /** That file's location, size and time. */
    version: string;
    /** Null while the file is being sent. */
    delivered_at: number | null;
  };
  /**
   * One `Delivery` of a tracked file in each row, with its receipt (the record of the copy that it made). Fields
   * that no query needs are stored as JSON in `record`.
   */
  file_deliveries: {
    /** The id of the tracked file. */
    file: string;
    /**
     * Identifies the rule step that made the delivery. The value depends on the step's destination or action, not
     * on the step's position in the rule.
     */
    step: string;
    /** The archive member that was delivered, or empty for the whole file. */
    part: string;
    state: Delivery['state'];
    run: string;
    time: number;
    /** `Receipt.to`: the copy's location, in the form in which the rule writes its destination. */
    target: string | null;
    /** `Receipt.key`: the copy's `placeKey`. Null once the copy has been replaced or deleted. */
    target_key: string | null;
    /** `target_key` with its case folded, for case-insensitive lookups. */
    folded_key: string | null;
    /**
     * Whether the delivered copy is protected against replacement and deletion, and why (see `Receipt.guard`):
     * - 0: not protected.
     * - 1: protected because the source file is removed.
     * - 2: protected because the copy is a backup made with `only_changed`.
     */
    guard: number;
    record: string;
  };
  /**
   * Each row says that `run` depends on the earlier run `lender`. Either `lender` led to `run` through `rule`
   * triggers, or `run` uses the work files of `lender`.
   */
  borrowings: { run: string; lender: string };
  /**
   * The cluster's shared JSON documents (PostgreSQL only). `name` is the path in the data folder. `revision` is one
   * counter for all documents, so a member can fetch only what has changed.
   */
  documents: { name: string; revision: number; text: string };
  /** The latest heartbeat of each cluster member (PostgreSQL only). `report` is a `MemberReport` as JSON. */
  members: { id: string; seen_at: number; report: string };
  /**
   * The permits of `ClusterSemaphore` (PostgreSQL only). `name` is the semaphore, `owner` is the member, and
   * `granted` is 0 while the member is still waiting. `since` orders the waiters.
   */
  holds: { id: string; name: string; owner: string; granted: number; since: number };
  /** Key-value state for each rule. Instance-wide values are stored under an empty rule name. */
  trigger_state: { rule: string; key: string; value: string };
  /**
   * Sync baselines: the state on which two synced folders last agreed. `pair` identifies the two folders. Each row
   * stores one entry of their baseline, as `record`, under the entry's `key`.
   */
  sync_bases: { pair: string; key: string; record: string };
  /**
   * What each sync with `trash` has changed in one folder, for `towline undo`. `folder` is its `placeKey`, `header`
   * a `StoredChanges` as JSON, and `record` a `ChangeRecord` as JSON.
   */
  sync_changes: {
    id: string;
    run: string;
    folder: string;
    stamp: string;
    expires_at: number;
    header: string;
    record: string;
  };
  /**
   * The journal of partial files. `key` is the destination's `placeKey`, `owner` is the process that is writing the
   * file, and `record` is a `PartialFile` as JSON.
   */
  partials: { id: string; key: string; owner: string; saved_at: number; record: string };
}

export const toJson = (value: unknown): string | null =>
  value === undefined || value === null ? null : JSON.stringify(value);
// oxlint-disable-next-line typescript/no-unnecessary-type-parameters -- the caller knows what it stored
export const fromJson = <T>(text: string | null): T | null =>
  text === null ? null : (JSON.parse(text) as T);
