-- Who may wait for whom. Locks are taken in this order, and all last until the commit:
--
--   1. an enqueue's token, or the worker that claims
--   2. unique names, sorted
--   3. the baton
--   4. rows of jobs
--   5. tasks that have a limit, sorted
--
-- The baton is one lock for whatever reaches from one job to another: keys, parents and `advance`.
-- Only its holder may wait for a job's row; everyone else skips a locked row or starts again. So rows
-- can be locked in any order, and no graph can deadlock. Plain jobs are added, claimed and reported
-- without it. A user's transaction never takes it, and its holder never waits for one.

CREATE OR REPLACE FUNCTION lock_id(kind text, name text) RETURNS bigint LANGUAGE sql STABLE AS $$
  SELECT hashtextextended('jobwarden ' || current_schema()::text || ' ' || kind || ' ' || name, 0)
$$;

-- Takes a lock, and the time afresh: a rate or a named lock must not be judged by a time before the wait.
CREATE OR REPLACE FUNCTION wait_for(kind text, name text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  PERFORM pg_advisory_xact_lock(lock_id(kind, name));
  PERFORM tick();
END $$;

-- Takes the baton. Only a caller that has locked no job yet may be `patient`.
CREATE OR REPLACE FUNCTION take_baton(patient boolean DEFAULT true) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
  IF NOT patient THEN RETURN pg_try_advisory_xact_lock(lock_id('baton', '')); END IF;
  PERFORM wait_for('baton', '');
  RETURN true;
END $$;

-- Locks jobs, for the holder of the baton.
CREATE OR REPLACE FUNCTION lock_jobs(ids bigint[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  PERFORM FROM jobs WHERE id = ANY (ids) FOR NO KEY UPDATE;
END $$;

-- Locks distinct jobs without waiting for the baton. That is needed if one is in use or, with
-- `to_move`, if its move would reach other jobs. False if it is needed and taken.
CREATE OR REPLACE FUNCTION try_lock_jobs(ids bigint[], to_move boolean) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
  IF cardinality(ids) = (
    SELECT count(*) FROM (
      SELECT FROM jobs WHERE id = ANY (ids) AND NOT (to_move AND (key IS NOT NULL OR has_children))
      FOR NO KEY UPDATE SKIP LOCKED
    ) AS locked
  ) THEN RETURN true; END IF;
  IF NOT take_baton(false) THEN RETURN false; END IF;
  PERFORM lock_jobs(ids);
  RETURN true;
END $$;

-- Locks unique names. The write makes a transaction with an older snapshot fail, not miss a twin.
CREATE OR REPLACE FUNCTION lock_names(names text[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  kept_until bigint := clock() + :TOKEN_LIFE;
BEGIN
  INSERT INTO unique_names
  SELECT DISTINCT given COLLATE "C", kept_until FROM unnest(names) AS given WHERE given IS NOT NULL ORDER BY 1
  ON CONFLICT (name) DO UPDATE SET lapses = excluded.lapses;
END $$;

-- Locks a name out of order. False if it is taken, which means that a twin is on its way.
CREATE OR REPLACE FUNCTION try_lock_name(wanted text) RETURNS boolean LANGUAGE plpgsql
SET lock_timeout = '20ms' AS $$
BEGIN
  PERFORM lock_names(ARRAY[wanted]);
  RETURN true;
EXCEPTION WHEN lock_not_available THEN
  RETURN false;
END $$;
