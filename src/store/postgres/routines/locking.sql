-- The locking rules. Locks are taken in this order, and all are held until the commit:
--
--   1. an enqueue's token, or the worker that claims
--   2. unique names, sorted
--   3. the graph lock
--   4. rows of jobs
--   5. tasks that have a limit, sorted
--
-- The graph lock is one advisory lock for all work in which one job affects another: keys, parents and
-- `advance`. Only its holder may wait for a job's row. Every other call skips a locked row or starts again.
-- So rows can be locked in any order, and no graph of jobs can cause a deadlock. A plain job, which has no key,
-- parents or children, is added, claimed and reported without this lock. A user's transaction never takes it,
-- and its holder never waits for a user's transaction.

-- The number of an advisory lock. It includes the schema, so stores in one database do not block each other.
CREATE OR REPLACE FUNCTION lock_id(kind text, name text) RETURNS bigint LANGUAGE sql STABLE AS $$
  SELECT hashtextextended('jobwarden ' || current_schema()::text || ' ' || kind || ' ' || name, 0)
$$;

-- Waits for an advisory lock, and then reads the clock again: a rate or a named lock must not be checked
-- against a time from before the wait.
CREATE OR REPLACE FUNCTION take_advisory_lock(kind text, name text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  PERFORM pg_advisory_xact_lock(lock_id(kind, name));
  PERFORM tick();
END $$;

-- Takes the graph lock. Only a caller that has locked no job yet may wait for it.
CREATE OR REPLACE FUNCTION take_graph_lock(may_wait boolean DEFAULT true) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
  IF NOT may_wait THEN RETURN pg_try_advisory_xact_lock(lock_id('graph', '')); END IF;
  PERFORM take_advisory_lock('graph', '');
  RETURN true;
END $$;

-- Locks jobs. The caller holds the graph lock.
CREATE OR REPLACE FUNCTION lock_jobs(ids bigint[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  PERFORM FROM jobs WHERE id = ANY (ids) FOR NO KEY UPDATE;
END $$;

-- Locks distinct jobs without waiting for the graph lock. The graph lock is needed if another call has locked
-- one of the jobs, or if `changes_status` and a job has a key or children. False if it is needed and another
-- call holds it.
CREATE OR REPLACE FUNCTION try_lock_jobs(ids bigint[], changes_status boolean) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
  IF cardinality(ids) = (
    SELECT count(*) FROM (
      SELECT FROM jobs WHERE id = ANY (ids) AND NOT (changes_status AND (key IS NOT NULL OR has_children))
      FOR NO KEY UPDATE SKIP LOCKED
    ) AS locked
  ) THEN RETURN true; END IF;
  IF NOT take_graph_lock(false) THEN RETURN false; END IF;
  PERFORM lock_jobs(ids);
  RETURN true;
END $$;

-- Takes the graph lock, or returns false after waiting about as long as a few steps of `advance` take.
CREATE OR REPLACE FUNCTION try_graph_lock_briefly() RETURNS boolean LANGUAGE plpgsql
SET lock_timeout = '250ms' AS $$
BEGIN
  RETURN take_graph_lock();
EXCEPTION WHEN lock_not_available THEN
  RETURN false;
END $$;
