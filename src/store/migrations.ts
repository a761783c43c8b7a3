/**
 * The format of the database. A migration's number is its place in this list, from 1.
 * A released one is never changed: add another. Times are milliseconds since 1970.
 */
export const MIGRATIONS: readonly string[] = [
  `
  CREATE TABLE rule_versions (version TEXT PRIMARY KEY, text TEXT NOT NULL) WITHOUT ROWID;

  CREATE TABLE runs (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    rule TEXT NOT NULL,
    version TEXT NOT NULL,
    status TEXT NOT NULL,
    trigger TEXT NOT NULL,
    cause TEXT NOT NULL,
    note TEXT,
    lane TEXT,
    owner TEXT NOT NULL,
    attempt INTEGER NOT NULL,
    due_at INTEGER NOT NULL,
    cancel_reason TEXT,
    created_at INTEGER NOT NULL,
    started_at INTEGER,
    finished_at INTEGER,
    files INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    error TEXT,
    position TEXT
  );
  CREATE INDEX runs_by_rule ON runs (rule, seq);
  CREATE INDEX runs_unfinished ON runs (rule, lane, seq) WHERE finished_at IS NULL;
  CREATE INDEX runs_owned ON runs (owner, rule, seq) WHERE finished_at IS NULL;

  CREATE TABLE run_events (run TEXT PRIMARY KEY, event TEXT NOT NULL);

  CREATE TABLE run_steps (
    run TEXT NOT NULL,
    step TEXT NOT NULL,
    attempt INTEGER NOT NULL,
    name TEXT,
    action TEXT NOT NULL,
    status TEXT NOT NULL,
    inputs TEXT NOT NULL,
    started_at INTEGER NOT NULL,
    finished_at INTEGER,
    error TEXT,
    PRIMARY KEY (run, step, attempt)
  );

  CREATE TABLE run_files (
    run TEXT NOT NULL,
    step TEXT NOT NULL,
    source TEXT NOT NULL,
    name TEXT NOT NULL,
    target TEXT,
    outcome TEXT NOT NULL,
    reason TEXT,
    size INTEGER,
    bytes INTEGER NOT NULL,
    duration INTEGER NOT NULL,
    error TEXT,
    made TEXT,
    PRIMARY KEY (run, step, source)
  );

  CREATE TABLE run_logs (run TEXT NOT NULL, entries TEXT NOT NULL);
  CREATE INDEX run_logs_by_run ON run_logs (run);

  CREATE TABLE seen (
    rule TEXT NOT NULL,
    folder TEXT NOT NULL,
    path TEXT NOT NULL,
    version TEXT NOT NULL,
    state TEXT NOT NULL,
    run TEXT,
    changed INTEGER NOT NULL,
    failures INTEGER NOT NULL,
    retry_at INTEGER,
    missing_since INTEGER,
    PRIMARY KEY (rule, folder, path)
  ) WITHOUT ROWID;
  CREATE INDEX seen_taken ON seen (run) WHERE state = 'taken';

  CREATE TABLE trigger_state (
    rule TEXT NOT NULL,
    key TEXT NOT NULL,
    value TEXT NOT NULL,
    PRIMARY KEY (rule, key)
  ) WITHOUT ROWID;

  CREATE TABLE partials (
    id TEXT PRIMARY KEY,
    key TEXT NOT NULL,
    owner TEXT NOT NULL,
    saved_at INTEGER NOT NULL,
    record TEXT NOT NULL
  );
  CREATE INDEX partials_by_key ON partials (key);
  `,
  `
  CREATE TABLE sync_bases (
    pair TEXT NOT NULL, key TEXT NOT NULL, record TEXT NOT NULL, PRIMARY KEY (pair, key)
  ) WITHOUT ROWID;

  ALTER TABLE runs ADD COLUMN held TEXT;
  ALTER TABLE runs ADD COLUMN approved TEXT;
  `,
  `
  CREATE TABLE downloads (
    rule TEXT NOT NULL,
    feed TEXT NOT NULL,
    episode TEXT NOT NULL,
    site TEXT NOT NULL,
    path TEXT NOT NULL,
    size INTEGER,
    modified INTEGER,
    published_at INTEGER NOT NULL,
    saved_at INTEGER NOT NULL,
    PRIMARY KEY (site, path)
  ) WITHOUT ROWID;
  CREATE INDEX downloads_by_feed ON downloads (rule, feed);
  `,
];
