-- Schema version 1. A released migration never changes.
-- Times are epoch milliseconds. `input`, `result`, `policy`, `meta`, `error` and every `json` are JSON
-- kept as text, since jsonb would reorder keys and refuse an escaped NUL. Names compare as bytes.

CREATE TABLE jobwarden (
  version integer NOT NULL,
  routines_revision integer NOT NULL,
  routines_digest text NOT NULL,
  enqueued bigint NOT NULL
);
INSERT INTO jobwarden VALUES (1, 0, '', 0);

-- Indexed columns come first: an update looks each of them up, by walking the row from its start.
CREATE TABLE jobs (
  id bigint PRIMARY KEY,
  priority double precision NOT NULL,
  run_at bigint NOT NULL,
  losses integer NOT NULL DEFAULT 0,
  holds boolean NOT NULL DEFAULT false,
  status text COLLATE "C" NOT NULL,
  queue text COLLATE "C" NOT NULL,
  task text COLLATE "C" NOT NULL,
  worker text COLLATE "C",
  started bigint,
  finished bigint,
  lease_round bigint,
  expires bigint,
  maker bigint,
  turn bigint,
  key text COLLATE "C",
  unique_name text COLLATE "C",
  batch text COLLATE "C",

  created bigint NOT NULL,
  retried bigint,
  progress double precision NOT NULL DEFAULT 0,
  max_losses bigint,
  key_concurrency bigint,
  key_limit bigint,
  key_per bigint,
  spent integer NOT NULL DEFAULT 0,
  retries integer NOT NULL DEFAULT 0,
  claims integer NOT NULL DEFAULT 0,
  -- The claim whose report was last accepted.
  reported integer NOT NULL DEFAULT 0,
  open_parents integer NOT NULL DEFAULT 0,
  bad_parents integer NOT NULL DEFAULT 0,
  lax boolean NOT NULL DEFAULT false,
  has_children boolean NOT NULL DEFAULT false,
  -- Its key has let it in, and it has not been claimed since.
  admitted boolean NOT NULL DEFAULT false,
  failure text,
  policy text,
  meta text,
  input text,
  result text
) WITH (
  -- Claims step over dead index entries until a vacuum, however many finished rows are kept.
  autovacuum_vacuum_scale_factor = 0.02,
  autovacuum_vacuum_threshold = 1000,
  vacuum_index_cleanup = on,
  vacuum_truncate = false
);
-- One value often fills a column, and the planner must not conclude that every other value is as common.
ALTER TABLE jobs ALTER queue SET (n_distinct = 100), ALTER task SET (n_distinct = 100),
  ALTER worker SET (n_distinct = 1000), ALTER key SET (n_distinct = 1000),
  ALTER maker SET (n_distinct = 1000), ALTER batch SET (n_distinct = 1000);
CREATE SEQUENCE job_ids OWNED BY jobs.id;
CREATE SEQUENCE turns OWNED BY jobs.turn;

-- A plain job is in the primary key and in exactly one of these three.
CREATE INDEX jobs_ready ON jobs (queue, task, (losses >= 2), (-priority), id) WHERE status = 'ready';
CREATE INDEX jobs_leased ON jobs (worker) WHERE lease_round IS NOT NULL;
-- Worded so that only a query that repeats the predicate can use it.
CREATE INDEX jobs_listed ON jobs (status, queue, task, id) WHERE (status IN ('ready', 'running')) IS FALSE;

CREATE INDEX jobs_delayed ON jobs (run_at, id) WHERE status = 'delayed';
CREATE INDEX jobs_expiring ON jobs (expires, id)
  WHERE expires IS NOT NULL AND started IS NULL AND finished IS NULL;
CREATE INDEX jobs_parked ON jobs (key, turn) WHERE status = 'parked';
CREATE INDEX jobs_holding ON jobs (key) WHERE holds;
CREATE INDEX jobs_unique ON jobs (unique_name, id) WHERE unique_name IS NOT NULL AND finished IS NULL;
CREATE INDEX jobs_made ON jobs (maker, status, id) WHERE maker IS NOT NULL AND finished IS NULL;
CREATE INDEX jobs_batched ON jobs (batch, id) WHERE batch IS NOT NULL;

CREATE TABLE notes (
  job bigint, name text COLLATE "C", json text NOT NULL, PRIMARY KEY (job, name)
);
CREATE INDEX notes_named ON notes (name, job);
ALTER TABLE notes ALTER name SET (n_distinct = 1000);
CREATE TABLE steps (
  job bigint, name text COLLATE "C", json text NOT NULL, PRIMARY KEY (job, name)
);
CREATE TABLE errors (
  job bigint, claim integer, attempt integer NOT NULL, at bigint NOT NULL, worker text NOT NULL,
  error text NOT NULL, PRIMARY KEY (job, claim)
);

-- An edge has the verdict that the child was last told.
CREATE TABLE edges (parent bigint, child bigint, verdict text NOT NULL, PRIMARY KEY (parent, child));
CREATE INDEX edges_up ON edges (child);
ALTER TABLE edges ALTER parent SET (n_distinct = -0.1), ALTER child SET (n_distinct = -0.1);

-- Work that an operation has left for `advance`. `after` is the last child that was told.
CREATE TABLE agenda (
  serial bigint GENERATED ALWAYS AS IDENTITY,
  job bigint,
  after bigint NOT NULL DEFAULT 0,
  kind text COLLATE "C" NOT NULL,
  detail jsonb NOT NULL,
  PRIMARY KEY (kind, serial)
);
CREATE INDEX agenda_jobs ON agenda (job) WHERE job IS NOT NULL;

-- A row to lock for each unique name in recent use. Advisory locks would run out in a large enqueue.
CREATE TABLE unique_names (name text COLLATE "C" PRIMARY KEY, lapses bigint NOT NULL);
CREATE INDEX unique_names_lapsing ON unique_names (lapses);

CREATE TABLE rates (
  serial bigint GENERATED ALWAYS AS IDENTITY, lapses bigint, count integer NOT NULL, name text COLLATE "C",
  PRIMARY KEY (name, lapses, serial)
);
CREATE TABLE tokens (token text COLLATE "C" PRIMARY KEY, lapses bigint NOT NULL, json text NOT NULL);
CREATE INDEX tokens_lapsing ON tokens (lapses);

-- Writers only append to `tallies`, so none waits for another. It is folded into `counts`, `history`
-- and `jobwarden.enqueued` now and then. `hour` is set where the change counts as history.
CREATE TABLE tallies (
  change bigint NOT NULL, hour bigint, is_new boolean NOT NULL,
  status text COLLATE "C" NOT NULL, queue text COLLATE "C" NOT NULL, task text COLLATE "C" NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
-- Lets a publication of all tables carry its deletes.
ALTER TABLE tallies REPLICA IDENTITY FULL;
ALTER TABLE jobwarden REPLICA IDENTITY FULL;
CREATE TABLE counts (
  status text COLLATE "C", queue text COLLATE "C", task text COLLATE "C", count bigint NOT NULL,
  PRIMARY KEY (status, queue, task)
);
CREATE TABLE history (hour bigint PRIMARY KEY, finished bigint NOT NULL, failed bigint NOT NULL);

CREATE TABLE workers (
  id text COLLATE "C" PRIMARY KEY, serial bigint GENERATED ALWAYS AS IDENTITY, host text NOT NULL,
  pid bigint NOT NULL, status text NOT NULL, missing_after double precision NOT NULL,
  started bigint NOT NULL, last_heartbeat bigint NOT NULL
);
CREATE TABLE commands (
  worker text COLLATE "C", serial bigint GENERATED ALWAYS AS IDENTITY, id text NOT NULL, body text NOT NULL,
  PRIMARY KEY (worker, serial)
);
CREATE TABLE locks (
  name text COLLATE "C", owner text COLLATE "C", expires bigint NOT NULL, PRIMARY KEY (name, owner)
);
CREATE TABLE schedules (
  name text COLLATE "C" PRIMARY KEY, version text NOT NULL, definition text NOT NULL,
  next_run bigint, last_run bigint
);
CREATE TABLE paused (queue text COLLATE "C" PRIMARY KEY);
