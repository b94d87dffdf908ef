-- Leases. A lease is normally part of its job's row. If a running job is cancelled and then retried or removed,
-- its lease moves to `detached_leases`.

-- Every lease of a worker.
CREATE OR REPLACE FUNCTION leases_of(worker_id text)
RETURNS TABLE (id bigint, claim integer, round bigint, is_running boolean) LANGUAGE sql STABLE AS $$
  (SELECT id, claims, lease_round, status = 'running' FROM jobs
    WHERE worker = worker_id AND lease_round IS NOT NULL OFFSET 0)
  UNION ALL
  (SELECT job, claim, round, false FROM detached_leases WHERE worker = worker_id OFFSET 0)
$$;

-- Moves the leases of jobs that are about to be retried or removed. A lease keeps its job's hold on the key.
CREATE OR REPLACE FUNCTION detach_leases(ids bigint[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  INSERT INTO detached_leases (job, claim, round, worker, task, key)
  SELECT id, claims, lease_round, worker, task, CASE WHEN holds THEN key END FROM jobs
  WHERE id = ANY (ids) AND (lease_round IS NOT NULL) IS TRUE;
END $$;

-- Ends the lease of a claim whose job no longer runs under it. False if there is no such lease.
CREATE OR REPLACE FUNCTION end_stale_lease(job_id bigint, claim_number bigint) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
  key_name text;
BEGIN
  UPDATE jobs SET lease_round = NULL, turn = NULL, holds = false
  WHERE id = job_id AND claims = claim_number AND (lease_round IS NOT NULL) IS TRUE RETURNING key INTO key_name;
  IF NOT FOUND THEN
    DELETE FROM detached_leases WHERE job = job_id AND claim = claim_number RETURNING key INTO key_name;
  END IF;
  IF NOT FOUND THEN RETURN false; END IF;
  PERFORM admit(array_remove(ARRAY[key_name], NULL));
  RETURN true;
END $$;

-- Ends the lease of a running job and makes the job wait again. With a `ReleaseCause`, it keeps its position in
-- the claim order. Without one, it waits for `delay`.
CREATE OR REPLACE FUNCTION release_job(job_id bigint, cause text, delay bigint DEFAULT 0)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
BEGIN
  IF cause = 'unstarted' THEN
    PERFORM uncount_claim('task:' || task, started), uncount_claim('key:' || key, started),
      park_successor(key, queue, task, turn)
    FROM jobs WHERE id = job_id;
  END IF;
  UPDATE jobs SET lease_round = NULL, requeues = requeues + (cause IS NULL)::integer,
    run_at = CASE WHEN cause IS NULL THEN now_ms + delay ELSE run_at END,
    started = CASE WHEN cause = 'unstarted' THEN started_before ELSE started END
  WHERE id = job_id;
  -- Transition: retryAttempt, snooze, postpone, interrupt, unclaim, rescue
  PERFORM place_jobs(ARRAY[job_id]);
END $$;
