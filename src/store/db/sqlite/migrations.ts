/**
 * The SQLite schema, as a list of migrations numbered from 1. `../tables.ts` explains the columns. Never change a
 * released migration. Add a new one, both here and in `../postgres/migrations.ts`.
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
  `
  ALTER TABLE runs ADD COLUMN checkpoint TEXT;
  ALTER TABLE runs ADD COLUMN repeats TEXT;
  ALTER TABLE runs ADD COLUMN filed INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE runs ADD COLUMN open TEXT;
  CREATE INDEX runs_by_time ON runs (created_at);
  CREATE INDEX runs_by_status ON runs (status);
  CREATE INDEX runs_by_rule_status ON runs (rule, status);
  CREATE INDEX runs_repeating ON runs (repeats) WHERE repeats IS NOT NULL;
  CREATE INDEX runs_unfiled ON runs (filed) WHERE filed = 0;
  CREATE INDEX runs_open ON runs (rule, open) WHERE open IS NOT NULL;

  CREATE VIRTUAL TABLE run_names USING fts5 (names, tokenize = 'trigram', content = '', contentless_delete = 1);

  CREATE TABLE hourly_totals (
    hour INTEGER NOT NULL,
    rule TEXT NOT NULL,
    status TEXT NOT NULL,
    runs INTEGER NOT NULL,
    files INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    PRIMARY KEY (hour, rule, status)
  ) WITHOUT ROWID;

  CREATE TABLE rule_totals (
    rule TEXT NOT NULL,
    status TEXT NOT NULL,
    runs INTEGER NOT NULL,
    files INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    last_at INTEGER NOT NULL,
    PRIMARY KEY (rule, status)
  ) WITHOUT ROWID;

  CREATE TABLE run_changes (number INTEGER PRIMARY KEY AUTOINCREMENT, run INTEGER NOT NULL);
  CREATE TRIGGER run_added AFTER INSERT ON runs
    BEGIN INSERT INTO run_changes (run) VALUES (new.seq); END;
  CREATE TRIGGER run_changed AFTER UPDATE OF status ON runs
    BEGIN INSERT INTO run_changes (run) VALUES (new.seq); END;
  CREATE TRIGGER run_changes_trimmed AFTER INSERT ON run_changes WHEN new.number % 1000 = 0
    BEGIN DELETE FROM run_changes WHERE number <= new.number - 50000; END;
  `,
  `
  CREATE TABLE deliveries (
    rule TEXT NOT NULL, id TEXT NOT NULL, run TEXT NOT NULL, received_at INTEGER NOT NULL, PRIMARY KEY (rule, id)
  ) WITHOUT ROWID;
  CREATE INDEX deliveries_by_time ON deliveries (received_at);
  CREATE TABLE borrowings (run TEXT NOT NULL, lender TEXT NOT NULL, PRIMARY KEY (run, lender)) WITHOUT ROWID;
  CREATE INDEX borrowings_by_lender ON borrowings (lender);
  `,
  `
  ALTER TABLE runs ADD COLUMN label TEXT;
  ALTER TABLE runs ADD COLUMN node TEXT;
  ALTER TABLE runs ADD COLUMN ticket INTEGER NOT NULL DEFAULT 1;
  ALTER TABLE runs ADD COLUMN dispatched INTEGER NOT NULL DEFAULT 0;
  `,
  `
  CREATE TABLE tracked_files (
    id TEXT PRIMARY KEY, rule TEXT NOT NULL, run TEXT NOT NULL, state TEXT NOT NULL, key TEXT NOT NULL,
    name TEXT NOT NULL, since INTEGER NOT NULL, pending TEXT, waits_from INTEGER NOT NULL, retry_at INTEGER,
    is_tried INTEGER NOT NULL, has_failed INTEGER NOT NULL, is_staged INTEGER NOT NULL, is_backup INTEGER NOT NULL, closed_at INTEGER, record TEXT NOT NULL
  );
  CREATE INDEX tracked_by_run ON tracked_files (run);
  CREATE INDEX tracked_by_key ON tracked_files (key) WHERE state IN ('pending', 'finishing', 'dropped');
  CREATE INDEX tracked_open ON tracked_files (retry_at) WHERE state IN ('pending', 'finishing');
  CREATE INDEX tracked_backups ON tracked_files (rule) WHERE is_backup = 1;
  CREATE INDEX tracked_closed ON tracked_files (closed_at) WHERE closed_at IS NOT NULL;

  CREATE TABLE file_deliveries (
    file TEXT NOT NULL, step TEXT NOT NULL, part TEXT NOT NULL, state TEXT NOT NULL, run TEXT NOT NULL,
    time INTEGER NOT NULL, target TEXT, target_key TEXT, folded_key TEXT, guard INTEGER NOT NULL, record TEXT NOT NULL,
    PRIMARY KEY (file, step, part)
  );
  CREATE INDEX deliveries_by_name ON file_deliveries (folded_key) WHERE folded_key IS NOT NULL;
  CREATE INDEX deliveries_made ON file_deliveries (run) WHERE state = 'made';
  CREATE INDEX receipts_by_time ON file_deliveries (time) WHERE state = 'delivered' AND target IS NOT NULL;
  `,
  `
  ALTER TABLE tracked_files ADD COLUMN rank TEXT;
  CREATE INDEX tracked_by_rank ON tracked_files (rule, rank) WHERE state = 'pending' AND rank IS NOT NULL;

  CREATE TABLE sequence_numbers (
    rule TEXT NOT NULL, number INTEGER NOT NULL, file TEXT NOT NULL, part TEXT NOT NULL, assigned_at INTEGER NOT NULL,
    PRIMARY KEY (rule, number)
  );
  CREATE INDEX numbers_by_file ON sequence_numbers (file);

  CREATE TABLE delivered_contents (
    rule TEXT NOT NULL, hash TEXT NOT NULL, file TEXT NOT NULL, name TEXT NOT NULL, version TEXT NOT NULL,
    delivered_at INTEGER, PRIMARY KEY (rule, hash)
  );
  `,
  `
  CREATE TABLE sync_changes (
    id TEXT PRIMARY KEY, run TEXT NOT NULL, folder TEXT NOT NULL, stamp TEXT NOT NULL, expires_at INTEGER NOT NULL,
    header TEXT NOT NULL, record TEXT NOT NULL
  );
  CREATE INDEX sync_changes_by_run ON sync_changes (run);
  CREATE INDEX sync_changes_by_folder ON sync_changes (folder);
  CREATE INDEX sync_changes_by_stamp ON sync_changes (stamp);
  CREATE INDEX sync_changes_by_expiry ON sync_changes (expires_at);
  `,
];
