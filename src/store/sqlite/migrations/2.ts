const CLAIM_ORDER = `
  ALTER TABLE jobwarden_jobs ADD COLUMN requeues INTEGER NOT NULL DEFAULT 0;
  DROP INDEX jobwarden_ready;
  CREATE INDEX jobwarden_ready ON jobwarden_jobs (queue, task, priority DESC, run_at, requeues)
    WHERE status = 'ready' AND losses < 2;`;

const LEASES = `
  -- What "started" was before the latest claim.
  ALTER TABLE jobwarden_jobs ADD COLUMN started_before INTEGER;
  -- A lease is in its job's row. It moves here if the job is cancelled, and then retried or removed.
  CREATE TABLE jobwarden_detached_leases (
    job INTEGER NOT NULL, claim INTEGER NOT NULL, task TEXT NOT NULL, worker TEXT NOT NULL,
    round INTEGER NOT NULL, held_key TEXT, PRIMARY KEY (job, claim)
  ) WITHOUT ROWID;`;

const KEYS = `
  DROP INDEX jobwarden_parked;
  CREATE INDEX jobwarden_parked ON jobwarden_jobs (key, queue, task, turn) WHERE status = 'parked';
  CREATE INDEX jobwarden_holding ON jobwarden_jobs (key) WHERE holds = 1;
  -- "queues" is a JSON array of { queue, task, admitted, lowestTurn }.
  CREATE TABLE jobwarden_keys (
    key TEXT PRIMARY KEY, holders INTEGER NOT NULL, turns INTEGER NOT NULL, queues TEXT NOT NULL
  ) WITHOUT ROWID;
  INSERT INTO jobwarden_keys SELECT key, holders, turns, (
    SELECT json_group_array(
      json_object('queue', queue, 'task', task, 'admitted', admitted, 'lowestTurn', lowest_turn))
    FROM (
      SELECT queue, task, max(admitted) AS admitted, min(turn) AS lowest_turn FROM (
        SELECT queue, task, NULL AS admitted, turn FROM jobwarden_jobs
          WHERE status = 'parked' AND key = lane.key
        UNION ALL SELECT queue, task, id, NULL FROM jobwarden_jobs WHERE id = lane.next
      ) GROUP BY queue, task
    )
  ) FROM jobwarden_lanes AS lane;
  DELETE FROM jobwarden_lanes;`;

const toRatesSql = (now: number) => `
  CREATE TABLE jobwarden_rate_claims (
    name TEXT NOT NULL, lapses INTEGER NOT NULL, at INTEGER NOT NULL, count INTEGER NOT NULL,
    PRIMARY KEY (name, lapses, at)
  ) WITHOUT ROWID;
  INSERT INTO jobwarden_rate_claims SELECT name, lapses, min(lapses, ${now}), count FROM jobwarden_rates;
  DELETE FROM jobwarden_rates;`;

const READERS = `
  -- A step of "reader" has enqueued "job", and a later attempt will read that job again.
  CREATE TABLE jobwarden_readers (
    job INTEGER NOT NULL, reader INTEGER NOT NULL, PRIMARY KEY (job, reader)
  ) WITHOUT ROWID;
  INSERT INTO jobwarden_readers SELECT id, maker FROM jobwarden_jobs WHERE maker IN (
    SELECT job FROM jobwarden_steps CROSS JOIN jobwarden_jobs ON id = job WHERE status <> 'finished'
  );
  CREATE INDEX jobwarden_read_by ON jobwarden_readers (reader);`;

const ENDINGS = `
  -- Jobs that the store has ended by itself, until a queue takes them to report them.
  CREATE TABLE jobwarden_endings (
    serial INTEGER PRIMARY KEY, at INTEGER NOT NULL, job INTEGER NOT NULL, task TEXT NOT NULL,
    queue TEXT NOT NULL, failure TEXT, reason TEXT
  );`;

const INPUTS = `
  CREATE TABLE jobwarden_inputs (job INTEGER PRIMARY KEY, json TEXT NOT NULL);`;

const COUNTS = `
  -- The jobs with higher ids than this are not in jobwarden_counts yet.
  ALTER TABLE jobwarden_meta ADD COLUMN last_counted INTEGER NOT NULL DEFAULT 0;
  UPDATE jobwarden_meta SET last_counted = coalesce((SELECT max(id) FROM jobwarden_jobs), 0);`;

const POSTPONEMENTS = `
  ALTER TABLE jobwarden_jobs ADD COLUMN postponements INTEGER NOT NULL DEFAULT 0;`;

const UNIQUE_PERIODS = `
  -- Until "lapses", an enqueue with this unique name gets "job", which may have been removed.
  CREATE TABLE jobwarden_unique_periods (
    name TEXT PRIMARY KEY, job INTEGER NOT NULL, lapses INTEGER NOT NULL
  ) WITHOUT ROWID;
  CREATE INDEX jobwarden_unique_periods_lapsing ON jobwarden_unique_periods (lapses);`;

const FILTERS = `
  CREATE INDEX jobwarden_by_key ON jobwarden_jobs (key) WHERE key IS NOT NULL;
  CREATE INDEX jobwarden_by_unique_key ON jobwarden_jobs (substr(unique_name, instr(unique_name, char(9)) + 1))
    WHERE unique_name IS NOT NULL;`;

/**
 * Version 1 reads the schema version only when it opens the file. These triggers stop a process that
 * was running before the migration. Each fires on a write that version 1 makes and later ones do not.
 */
const VERSION_1_WRITES = {
  // Any change of a job's status, and a heartbeat. Later versions insert a zero and then update it.
  counts: "INSERT ON jobwarden_counts WHEN NEW.count <> 0",
  heartbeat: "INSERT ON jobwarden_workers WHEN NEW.last_heartbeat <> 0",
  // These two tables stay, empty, so that version 1 gets this error and not "no such table".
  keys: "INSERT ON jobwarden_lanes",
  rates: "INSERT ON jobwarden_rates",
  // Later versions end a worker's leases before they remove it, and delete the jobs before they record a reset.
  rescue: `DELETE ON jobwarden_workers
    WHEN EXISTS (SELECT 1 FROM jobwarden_detached_leases WHERE worker = OLD.id)`,
  reset: "UPDATE OF last_reset ON jobwarden_meta WHEN EXISTS (SELECT 1 FROM jobwarden_jobs)",
};

const REFUSE_VERSION_1 = Object.entries(VERSION_1_WRITES).map(
  ([name, write]) => `
  CREATE TRIGGER jobwarden_refuse_v1_${name} BEFORE ${write} BEGIN
    SELECT RAISE(ABORT, 'it has schema version 2, and this jobwarden knows only 1. Upgrade jobwarden.');
  END;`,
);

/** The SQL that takes version 1 to version 2 at the time `now`. */
export function version2(now: number): string {
  return [
    CLAIM_ORDER,
    LEASES,
    KEYS,
    toRatesSql(now),
    READERS,
    ENDINGS,
    INPUTS,
    COUNTS,
    POSTPONEMENTS,
    UNIQUE_PERIODS,
    FILTERS,
    ...REFUSE_VERSION_1,
  ].join("\n");
}
