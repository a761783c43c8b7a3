/**
 * The schema of a cluster's database, as a list of migrations. Never change a released migration. Add a new one,
 * both here and in `../sqlite/migrations.ts`. `../tables.ts` explains the columns.
 * The extra table `receipts` has nothing to do with files: it stores each process's last committed transaction
 * number (see `PostgresDatabase.commit`).
 */
export const POSTGRES_MIGRATIONS: readonly string[] = [
  `
  CREATE TABLE rule_versions (version TEXT PRIMARY KEY, text TEXT NOT NULL);
  CREATE TABLE runs (
    seq BIGSERIAL PRIMARY KEY, id TEXT NOT NULL UNIQUE, rule TEXT NOT NULL, version TEXT NOT NULL, status TEXT NOT NULL,
    trigger TEXT NOT NULL, cause TEXT NOT NULL, note TEXT, lane TEXT, owner TEXT NOT NULL, attempt INTEGER NOT NULL,
    due_at BIGINT NOT NULL, cancel_reason TEXT, created_at BIGINT NOT NULL, started_at BIGINT, finished_at BIGINT,
    files BIGINT NOT NULL, bytes BIGINT NOT NULL, error TEXT, position TEXT, held TEXT, approved TEXT, checkpoint TEXT,
    repeats TEXT, filed INTEGER NOT NULL DEFAULT 0, open TEXT, label TEXT, node TEXT,
    ticket INTEGER NOT NULL DEFAULT 1, dispatched INTEGER NOT NULL DEFAULT 0
  );
  CREATE INDEX runs_by_rule ON runs (rule, seq);
  CREATE INDEX runs_unfinished ON runs (rule, lane, seq) WHERE finished_at IS NULL;
  CREATE INDEX runs_owned ON runs (owner, seq) WHERE finished_at IS NULL;
  CREATE INDEX runs_undispatched ON runs (seq) WHERE finished_at IS NULL AND dispatched < ticket;
  CREATE INDEX runs_by_time ON runs (created_at);
  CREATE INDEX runs_by_status ON runs (status, seq);
  CREATE INDEX runs_by_rule_status ON runs (rule, status, seq);
  CREATE INDEX runs_repeating ON runs (repeats) WHERE repeats IS NOT NULL;
  CREATE INDEX runs_unfiled ON runs (seq) WHERE filed = 0;
  CREATE INDEX runs_open ON runs (rule, open) WHERE open IS NOT NULL;
  CREATE TABLE run_events (run TEXT PRIMARY KEY, event TEXT NOT NULL);
  CREATE TABLE run_steps (
    rowid BIGSERIAL, run TEXT NOT NULL, step TEXT NOT NULL, attempt INTEGER NOT NULL, name TEXT, action TEXT NOT NULL,
    status TEXT NOT NULL, inputs TEXT NOT NULL, started_at BIGINT NOT NULL, finished_at BIGINT, error TEXT,
    PRIMARY KEY (run, step, attempt)
  );
  CREATE TABLE run_files (
    rowid BIGSERIAL, run TEXT NOT NULL, step TEXT NOT NULL, source TEXT NOT NULL, name TEXT NOT NULL, target TEXT,
    outcome TEXT NOT NULL, reason TEXT, size BIGINT, bytes BIGINT NOT NULL, duration BIGINT NOT NULL, error TEXT, made TEXT,
    PRIMARY KEY (run, step, source)
  );
  CREATE TABLE run_logs (rowid BIGSERIAL PRIMARY KEY, run TEXT NOT NULL, entries TEXT NOT NULL);
  CREATE INDEX run_logs_by_run ON run_logs (run);
  CREATE TABLE run_names (rowid BIGINT PRIMARY KEY, names TEXT NOT NULL);
  CREATE TABLE seen (
    rule TEXT NOT NULL, folder TEXT NOT NULL, path TEXT NOT NULL, version TEXT NOT NULL, state TEXT NOT NULL, run TEXT,
    changed INTEGER NOT NULL, failures INTEGER NOT NULL, retry_at BIGINT, missing_since BIGINT,
    PRIMARY KEY (rule, folder, path)
  );
  CREATE INDEX seen_taken ON seen (run) WHERE state = 'taken';
  CREATE TABLE trigger_state (rule TEXT NOT NULL, key TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (rule, key));
  CREATE TABLE partials (id TEXT PRIMARY KEY, key TEXT NOT NULL, owner TEXT NOT NULL, saved_at BIGINT NOT NULL, record TEXT NOT NULL);
  CREATE INDEX partials_by_key ON partials (key);
  CREATE TABLE sync_bases (pair TEXT NOT NULL, key TEXT COLLATE "C" NOT NULL, record TEXT NOT NULL, PRIMARY KEY (pair, key));
  CREATE TABLE downloads (
    rule TEXT NOT NULL, feed TEXT NOT NULL, episode TEXT NOT NULL, site TEXT NOT NULL, path TEXT NOT NULL, size BIGINT,
    modified BIGINT, published_at BIGINT NOT NULL, saved_at BIGINT NOT NULL, PRIMARY KEY (site, path)
  );
  CREATE INDEX downloads_by_feed ON downloads (rule, feed);
  CREATE TABLE hourly_totals (
    hour BIGINT NOT NULL, rule TEXT NOT NULL, status TEXT NOT NULL, runs BIGINT NOT NULL, files BIGINT NOT NULL,
    bytes BIGINT NOT NULL, PRIMARY KEY (hour, rule, status)
  );
  CREATE TABLE rule_totals (
    rule TEXT NOT NULL, status TEXT NOT NULL, runs BIGINT NOT NULL, files BIGINT NOT NULL, bytes BIGINT NOT NULL,
    last_at BIGINT NOT NULL, PRIMARY KEY (rule, status)
  );
  CREATE TABLE deliveries (rule TEXT NOT NULL, id TEXT NOT NULL, run TEXT NOT NULL, received_at BIGINT NOT NULL, PRIMARY KEY (rule, id));
  CREATE INDEX deliveries_by_time ON deliveries (received_at);
  CREATE TABLE borrowings (run TEXT NOT NULL, lender TEXT NOT NULL, PRIMARY KEY (run, lender));
  CREATE INDEX borrowings_by_lender ON borrowings (lender);
  CREATE TABLE documents (name TEXT PRIMARY KEY, revision BIGINT NOT NULL, text TEXT NOT NULL);
  CREATE TABLE members (id TEXT PRIMARY KEY, seen_at BIGINT NOT NULL, report TEXT NOT NULL);
  CREATE TABLE holds (id TEXT PRIMARY KEY, name TEXT NOT NULL, owner TEXT NOT NULL, granted INTEGER NOT NULL, since BIGINT NOT NULL);
  CREATE INDEX holds_by_name ON holds (name);
  CREATE TABLE receipts (writer TEXT PRIMARY KEY, number BIGINT NOT NULL, written TIMESTAMPTZ NOT NULL);

  CREATE TABLE run_changes (number BIGSERIAL PRIMARY KEY, run BIGINT NOT NULL);
  CREATE FUNCTION note_change() RETURNS trigger LANGUAGE plpgsql AS $$
    DECLARE latest BIGINT;
    BEGIN
      INSERT INTO run_changes (run) VALUES (new.seq) RETURNING number INTO latest;
      IF latest % 1000 = 0 THEN DELETE FROM run_changes WHERE number <= latest - 50000; END IF;
      RETURN NULL;
    END $$;
  CREATE TRIGGER run_changed AFTER INSERT OR UPDATE OF status ON runs FOR EACH ROW EXECUTE FUNCTION note_change();

  CREATE FUNCTION next_ticket() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN new.ticket = old.ticket + 1; RETURN new; END $$;
  CREATE TRIGGER run_due_anew BEFORE UPDATE ON runs FOR EACH ROW
    WHEN (new.status <> 'running' AND (old.status = 'running' OR new.due_at <> old.due_at))
    EXECUTE FUNCTION next_ticket();

  -- Without the extension, a search by name is only slower.
  DO $$ BEGIN
    CREATE EXTENSION IF NOT EXISTS pg_trgm;
    CREATE INDEX run_names_by_part ON run_names USING gin (names gin_trgm_ops);
  EXCEPTION WHEN OTHERS THEN NULL; END $$;
  `,
  `
  CREATE TABLE tracked_files (
    id TEXT COLLATE "C" PRIMARY KEY, rule TEXT NOT NULL, run TEXT NOT NULL, state TEXT NOT NULL, key TEXT COLLATE "C" NOT NULL,
    name TEXT NOT NULL, since BIGINT NOT NULL, pending TEXT, waits_from BIGINT NOT NULL, retry_at BIGINT,
    is_tried INTEGER NOT NULL, has_failed INTEGER NOT NULL, is_staged INTEGER NOT NULL, is_backup INTEGER NOT NULL, closed_at BIGINT, record TEXT NOT NULL
  );
  CREATE INDEX tracked_by_run ON tracked_files (run);
  CREATE INDEX tracked_by_key ON tracked_files (key) WHERE state IN ('pending', 'finishing', 'dropped');
  CREATE INDEX tracked_open ON tracked_files (retry_at) WHERE state IN ('pending', 'finishing');
  CREATE INDEX tracked_backups ON tracked_files (rule) WHERE is_backup = 1;
  CREATE INDEX tracked_closed ON tracked_files (closed_at) WHERE closed_at IS NOT NULL;

  CREATE TABLE file_deliveries (
    file TEXT COLLATE "C" NOT NULL, step TEXT NOT NULL, part TEXT NOT NULL, state TEXT NOT NULL, run TEXT NOT NULL,
    time BIGINT NOT NULL, target TEXT, target_key TEXT, folded_key TEXT, guard INTEGER NOT NULL, record TEXT NOT NULL,
    PRIMARY KEY (file, step, part)
  );
  CREATE INDEX deliveries_by_name ON file_deliveries (folded_key) WHERE folded_key IS NOT NULL;
  CREATE INDEX deliveries_made ON file_deliveries (run) WHERE state = 'made';
  CREATE INDEX receipts_by_time ON file_deliveries (time) WHERE state = 'delivered' AND target IS NOT NULL;
  `,
  `
  ALTER TABLE tracked_files ADD COLUMN rank TEXT COLLATE "C";
  CREATE INDEX tracked_by_rank ON tracked_files (rule, rank) WHERE state = 'pending' AND rank IS NOT NULL;

  CREATE TABLE sequence_numbers (
    rule TEXT NOT NULL, number BIGINT NOT NULL, file TEXT COLLATE "C" NOT NULL, part TEXT NOT NULL,
    assigned_at BIGINT NOT NULL, PRIMARY KEY (rule, number)
  );
  CREATE INDEX numbers_by_file ON sequence_numbers (file);

  CREATE TABLE delivered_contents (
    rule TEXT NOT NULL, hash TEXT NOT NULL, file TEXT NOT NULL, name TEXT NOT NULL, version TEXT NOT NULL,
    delivered_at BIGINT, PRIMARY KEY (rule, hash)
  );
  `,
  `
  CREATE TABLE sync_changes (
    id TEXT PRIMARY KEY, run TEXT NOT NULL, folder TEXT NOT NULL, stamp TEXT NOT NULL, expires_at BIGINT NOT NULL,
    header TEXT NOT NULL, record TEXT NOT NULL
  );
  CREATE INDEX sync_changes_by_run ON sync_changes (run);
  CREATE INDEX sync_changes_by_folder ON sync_changes (folder);
  CREATE INDEX sync_changes_by_stamp ON sync_changes (stamp);
  CREATE INDEX sync_changes_by_expiry ON sync_changes (expires_at);
  `,
];
