-- The status changes that all operations share. Each caller cites the transition that it makes.
-- The caller has locked the jobs. It also holds the graph lock, unless they have no key, parents or children.

-- The state that users see for a status.
CREATE OR REPLACE FUNCTION state_of(status text) RETURNS text LANGUAGE sql IMMUTABLE AS $$
  SELECT CASE WHEN status IN ('blocked', 'delayed', 'parked', 'ready') THEN 'waiting' ELSE status END
$$;

-- Whether a job waits and has never started. Only then do its parents and expiry matter.
CREATE OR REPLACE FUNCTION is_unstarted(job jobs) RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
  SELECT coalesce(job.started, job.finished) IS NULL
$$;

-- Whether a job has expired before its first start.
CREATE OR REPLACE FUNCTION is_overdue(job jobs, now_ms bigint) RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
  SELECT (job.expires <= now_ms AND is_unstarted(job)) IS TRUE
$$;

-- The status in which a job waits, before its key has admitted it.
CREATE OR REPLACE FUNCTION waiting_status(is_blocked boolean, is_early boolean, key text)
RETURNS text LANGUAGE sql IMMUTABLE AS $$
  SELECT CASE WHEN is_blocked THEN 'blocked' WHEN is_early THEN 'delayed'
    WHEN key IS NULL THEN 'ready' ELSE 'parked' END
$$;

-- Gives waiting jobs the status that follows from their parents, `run_at` and key. This is the "placement" of
-- the transition table.
CREATE OR REPLACE FUNCTION place_jobs(ids bigint[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  keys text[];
BEGIN
  IF cardinality(ids) = 0 THEN RETURN; END IF;
  PERFORM end_jobs(
    ARRAY(SELECT id FROM jobs WHERE id = ANY (ids) AND is_unstarted(jobs) AND bad_parents > 0 AND NOT lax),
    'failed', NULL, 'PARENT_FAILED');
  WITH placed AS (
    UPDATE jobs SET (status, turn, holds, admitted) = (
      SELECT target,
        CASE target WHEN 'blocked' THEN NULL WHEN 'parked' THEN coalesce(turn, nextval('turns')) ELSE turn END,
        holds AND target <> 'blocked',
        admitted AND target = 'delayed'
      FROM waiting_status(started IS NULL AND open_parents > 0, run_at > now_ms, key) AS target)
    WHERE id = ANY (ids) AND (finished IS NULL) IS TRUE
    RETURNING key
  )
  SELECT array_agg(key) INTO keys FROM placed WHERE key IS NOT NULL;
  PERFORM admit(keys);
END $$;

-- Makes a delayed job due now.
CREATE OR REPLACE FUNCTION run_early(job_id bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  -- Transition: runEarly
  UPDATE jobs SET run_at = clock() WHERE id = job_id;
  PERFORM place_jobs(ARRAY[job_id]);
END $$;

-- Ends jobs. One that is cancelled while it runs keeps its lease, and so its hold on its key.
CREATE OR REPLACE FUNCTION end_jobs(ids bigint[], new_status text, outcome text, failure_code text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  keys text[];
  parents bigint[];
BEGIN
  IF cardinality(ids) = 0 THEN RETURN; END IF;
  WITH ended AS (
    UPDATE jobs SET status = new_status, result = outcome, failure = failure_code, finished = now_ms, admitted = false,
      (lease_round, turn, holds) = (
        SELECT CASE WHEN keeps THEN lease_round END, CASE WHEN keeps THEN turn END, keeps AND holds
        FROM (SELECT new_status = 'cancelled' AND status = 'running') AS lease (keeps))
    WHERE id = ANY (ids)
    RETURNING id, key, has_children
  )
  SELECT array_agg(key) FILTER (WHERE key IS NOT NULL), array_agg(id) FILTER (WHERE has_children)
  INTO keys, parents FROM ended;
  IF failure_code IS NOT NULL THEN PERFORM record_endings(ids); END IF;
  PERFORM admit(keys), propagate_verdict_later(parents, to_verdict(new_status));
  IF new_status = 'cancelled' THEN
    INSERT INTO agenda (kind, job, detail)
    SELECT 'made', cancelled, jsonb_build_object('reason', outcome) FROM unnest(ids) AS cancelled,
      LATERAL (SELECT FROM jobs WHERE maker = cancelled AND finished IS NULL LIMIT 1) AS made;
  END IF;
END $$;

-- Makes ended jobs unfinished again. They are `blocked` until the caller places them.
CREATE OR REPLACE FUNCTION reopen(ids bigint[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  parents bigint[];
BEGIN
  IF cardinality(ids) = 0 THEN RETURN; END IF;
  WITH reopened AS (
    UPDATE jobs SET status = 'blocked', result = NULL, failure = NULL, finished = NULL WHERE id = ANY (ids)
    RETURNING id, has_children
  )
  SELECT array_agg(id) INTO parents FROM reopened WHERE has_children;
  PERFORM propagate_verdict_later(parents, 'open');
END $$;

-- Deletes jobs that are not running, and all rows that belong to them. Their children keep their edges.
CREATE OR REPLACE FUNCTION erase(ids bigint[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  keys text[];
  parents bigint[];
BEGIN
  PERFORM detach_leases(ids);
  WITH erased AS (DELETE FROM jobs WHERE id = ANY (ids) RETURNING id, key, turn, has_children, finished)
  SELECT array_agg(key) FILTER (WHERE turn IS NOT NULL),
    array_agg(id) FILTER (WHERE has_children AND finished IS NULL)
  INTO keys, parents FROM erased;
  DELETE FROM notes WHERE job = ANY (ids);
  DELETE FROM steps WHERE job = ANY (ids);
  DELETE FROM job_readers WHERE reader = ANY (ids);
  DELETE FROM job_readers WHERE job = ANY (ids);
  DELETE FROM errors WHERE job = ANY (ids);
  DELETE FROM edges WHERE child = ANY (ids);
  PERFORM admit(keys), propagate_verdict_later(parents, 'bad');
END $$;
