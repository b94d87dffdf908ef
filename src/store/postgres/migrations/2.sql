-- Schema version 2. New tables have names that an application is unlikely to use, since a store of
-- version 1 may share `public` with one.

-- First, because calls in progress lock `jobs` before the other tables that are changed here.
LOCK TABLE jobs;

-- None of these columns makes the server rewrite the table.
ALTER TABLE jobs
  -- How often a retry or a snooze has made the job wait again.
  ADD requeues integer NOT NULL DEFAULT 0,
  ADD postponements integer NOT NULL DEFAULT 0,
  -- What `started` was before the last claim.
  ADD started_before bigint;

DROP INDEX jobs_ready, jobs_listed, jobs_parked;
CREATE INDEX jobs_ready ON jobs (queue, task, (losses >= 2), (-priority), run_at, requeues, id) WHERE status = 'ready';
-- Now includes the ready jobs, because `jobs_ready` is no longer in order of id.
-- The predicate is written so that only a query that repeats it can use this index.
CREATE INDEX jobs_listed ON jobs (status, queue, task, id) WHERE (status = 'running') IS FALSE;
CREATE INDEX jobs_parked ON jobs (key, queue, task, turn) WHERE status = 'parked';
-- For the filters `keys` and `uniqueKeys`. Here too, only a query that repeats the predicate can use the index.
CREATE INDEX jobs_by_key ON jobs (key, id) WHERE (key IS NULL) IS FALSE;
CREATE INDEX jobs_by_unique_key ON jobs (substr(unique_name, strpos(unique_name, chr(9)) + 1), id)
  WHERE (unique_name IS NULL) IS FALSE;

-- A key now admits a job for each queue and task, so some that are parked may be admitted at once.
INSERT INTO agenda (kind, detail)
SELECT 'admit', jsonb_agg(key)
FROM (SELECT key, row_number() OVER () AS n FROM jobs WHERE status = 'parked' GROUP BY key) AS keys
GROUP BY n / 1000;

-- When the claims were made. Version 1 kept only when they lapse.
ALTER TABLE rates ADD at bigint;
UPDATE rates SET at = least(lapses, coalesce(
  nullif(current_setting('jobwarden.test_time', true), '')::bigint,
  floor(date_part('epoch', clock_timestamp()) * 1000)::bigint));
ALTER TABLE rates ALTER at SET NOT NULL;

-- The leases of jobs that were cancelled while they ran, and then retried or removed. Any other lease is in its
-- job's row. `key` is the key that the lease still holds.
CREATE TABLE detached_leases (
  job bigint, claim integer, round bigint NOT NULL,
  worker text COLLATE "C" NOT NULL, task text COLLATE "C" NOT NULL, key text COLLATE "C",
  PRIMARY KEY (job, claim)
);
CREATE INDEX detached_leases_worker ON detached_leases (worker);
CREATE INDEX detached_leases_task ON detached_leases (task);
CREATE INDEX detached_leases_key ON detached_leases (key);

-- A step of `reader` has enqueued `job`, and reads it again in a later attempt.
CREATE TABLE job_readers (job bigint, reader bigint, PRIMARY KEY (job, reader));
INSERT INTO job_readers
SELECT made.id, maker.id FROM jobs AS made JOIN jobs AS maker ON maker.id = made.maker
WHERE maker.status <> 'finished' AND EXISTS (SELECT FROM steps WHERE job = maker.id);
CREATE INDEX job_readers_reader ON job_readers (reader);
ALTER TABLE job_readers ALTER job SET (n_distinct = -1), ALTER reader SET (n_distinct = -0.1);

-- Jobs that the store has ended by itself, until `takeEndings` gives them to a caller.
CREATE TABLE job_endings (
  lapses bigint, serial bigint GENERATED ALWAYS AS IDENTITY, job bigint NOT NULL,
  queue text NOT NULL, task text NOT NULL, failure text, reason text,
  PRIMARY KEY (lapses, serial)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);

-- Until `lapses`, an enqueue with this unique name gets `job`, which may have been removed.
CREATE TABLE unique_job_periods (name text COLLATE "C" PRIMARY KEY, job bigint NOT NULL, lapses bigint NOT NULL);
CREATE INDEX unique_job_periods_lapsing ON unique_job_periods (lapses);

-- The routines of version 1, each by its signature, so that none of an application's is dropped.
-- `tally`, `clock` and `tick` are replaced in place.
DROP ROUTINE IF EXISTS
  next_due(), catch_up_step(integer), expire_step(integer), wake_step(integer), cancel_made_step(integer),
  advance(), advance_if_due(), is_current(jsonb), update_job(jsonb), update_jobs(jsonb, boolean),
  cancel_jobs(bigint[], text), refuse_retry(jobs, jsonb), retry_job(jsonb), retry_jobs(jsonb),
  remove_jobs(bigint[]), start_jobs(tid[], jsonb, text[], bigint),
  walk(jsonb, text[], text[], bigint[], integer, boolean, bigint[]),
  lock_walk(jsonb, text[], text[], bigint[], integer, boolean, bigint[]),
  lock_one(bigint, bigint, text[], text[], bigint[], boolean), claim(jsonb), take_lock(jsonb),
  release_lock(text, text), read_locks(jsonb), write_schedule(jsonb), read_schedules(jsonb),
  remove_schedule(text), set_paused(text, boolean), newest_with(text), amend(bigint, jsonb),
  latest_input(bigint, text), merge_twin(jsonb, boolean), add_edges(jsonb, bigint[], bigint[], boolean),
  add_jobs(jsonb, bigint[], boolean), forestall(jsonb, boolean), add_parcel(jsonb, boolean),
  enqueue(jsonb, boolean), dispatch(text, jsonb, bigint, boolean),
  run(text, jsonb, bigint, integer, text, text), time_of(jsonb, bigint), ids_of(jsonb), texts_of(jsonb),
  finish_jobs(bigint[], bigint[], jsonb), record_error(bigint, text, boolean), record_report(jsonb),
  hasten(bigint), exchange(jsonb, boolean), verdict_of(text), unknown_parent(bigint[]),
  would_cycle(bigint, bigint[]), adopt(bigint[]), tell_children(bigint[], text), heed_parents(bigint[]),
  tell_step(integer), current_counts(), fold_tallies(), line_heads(text, text, boolean), read_stats(),
  read_history(), state_of(text), is_unstarted(jobs), is_overdue(jobs, bigint),
  waiting_status(boolean, boolean, text), place(bigint[]), end_jobs(bigint[], text, text, text),
  reopen(bigint[]), release_job(bigint, bigint), erase(bigint[]), rate_usage(text, bigint), admit(text[]),
  admit_later(text[]), allowance(jsonb, text[]), spend_rate(jsonb, bigint), lock_id(text, text),
  wait_for(text, text), take_baton(boolean), lock_jobs(bigint[]), try_lock_jobs(bigint[], boolean),
  lock_names(text[]), try_lock_name(text), drop_lapsed(), prune_jobs(bigint[], text, numeric),
  prune(text, numeric, jsonb), try_truncate(text[]), reset_store(text), read_outcomes(bigint[]),
  read_jobs(bigint[]), passes(jsonb, text, text, text), narrowed(jsonb, bigint, bigint),
  newest_of(text, text, text, bigint, bigint), list_jobs(jsonb, bigint, bigint), count_jobs(jsonb),
  leases_of(text), strays_of(jsonb), heartbeat(jsonb), read_inbox(text, text[]), broadcast(jsonb, jsonb),
  dismiss(text[], boolean), unregister(text), rescue(float8), read_workers();
