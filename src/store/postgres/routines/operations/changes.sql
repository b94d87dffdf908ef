-- Changes to stored jobs: notes, progress and steps; cancelling, retrying and removing.

-- Whether a job is running under this `Claim`.
CREATE OR REPLACE FUNCTION is_current(held jsonb) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
  RETURN EXISTS (
    SELECT FROM jobs WHERE id = (held->'id')::bigint AND claims = (held->'claim')::bigint AND status = 'running');
END $$;

-- Whether a job has a step of this name. Null if the name is.
CREATE OR REPLACE FUNCTION has_step(job_id bigint, step_name text) RETURNS boolean LANGUAGE plpgsql STRICT AS $$
BEGIN
  RETURN EXISTS (SELECT FROM steps WHERE job = job_id AND name = step_name);
END $$;

-- Applies one `JobUpdate` to a locked job.
CREATE OR REPLACE FUNCTION update_job(change jsonb) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
  job_id bigint := change->'id';
  job_status text;
  is_paused boolean;
  note jsonb;
BEGIN
  SELECT status, status = 'delayed' AND started IS NOT NULL INTO job_status, is_paused FROM jobs
  WHERE id = job_id AND (NOT change ? 'claim' OR (claims = (change->'claim')::bigint AND lease_round IS NOT NULL));
  IF NOT FOUND THEN RETURN false; END IF;
  -- The step is stored even if the job was cancelled meanwhile, since its work has been done.
  IF change ? 'step' THEN
    INSERT INTO steps VALUES (job_id, change->'step'->>0, change->'step'->>1) ON CONFLICT DO NOTHING;
    IF FOUND AND is_paused AND has_step(job_id, change->>'wakeIfStep') THEN PERFORM run_early(job_id); END IF;
  END IF;
  IF change ? 'claim' AND job_status <> 'running' THEN RETURN false; END IF;
  FOR note IN SELECT jsonb_array_elements(change->'notes') LOOP
    DELETE FROM notes WHERE job = job_id AND (name = note->>0) IS TRUE;
    IF note->>1 IS NOT NULL THEN INSERT INTO notes VALUES (job_id, note->>0, note->>1); END IF;
  END LOOP;
  IF change ? 'progress' THEN UPDATE jobs SET progress = (change->'progress')::float8 WHERE id = job_id; END IF;
  RETURN true;
END $$;

-- `Store.update`. Like `exchange`, it returns null if it has to be run again with `may_wait`.
CREATE OR REPLACE FUNCTION update_jobs(changes jsonb, may_wait boolean) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  ids bigint[] := ARRAY(SELECT DISTINCT (change->'id')::bigint FROM jsonb_array_elements(changes) AS change);
BEGIN
  IF may_wait THEN PERFORM take_graph_lock(); END IF;
  IF NOT try_lock_jobs(ids, changes @? '$[*].wakeIfStep') THEN RETURN NULL; END IF;
  RETURN to_json(ARRAY(SELECT update_job(change) FROM jsonb_array_elements(changes) AS change));
END $$;

-- `Store.cancel`.
CREATE OR REPLACE FUNCTION cancel_jobs(ids bigint[], reason text) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  unfinished bigint[];
BEGIN
  PERFORM take_graph_lock();
  unfinished := ARRAY(SELECT id FROM jobs WHERE id = ANY (ids) AND (finished IS NULL) IS TRUE FOR NO KEY UPDATE);
  -- Transition: cancel
  PERFORM end_jobs(unfinished, 'cancelled', reason);
  RETURN to_json(ARRAY(SELECT id FROM unnest(unfinished) AS id ORDER BY array_position(ids, id)));
END $$;

-- The refusal for a `RetryChange`, or null if there is none. The checks are in the order that `Store.retry`
-- documents.
CREATE OR REPLACE FUNCTION retry_refusal(job jobs, change jsonb) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  parents bigint[] := ids_of(change->'parents');
  has_bad_parent boolean := job.bad_parents > 0;
  refusal json;
  duplicate bigint;
BEGIN
  IF job.id IS NULL THEN RETURN '{"refused": "missing"}'; END IF;
  IF job.status = 'running' THEN RETURN '{"refused": "running"}'; END IF;
  IF change ? 'parents' THEN
    refusal := unknown_parent(parents);
    IF refusal IS NOT NULL THEN RETURN refusal; END IF;
    IF would_cycle(job.id, parents) THEN RETURN '{"refused": "cycle"}'; END IF;
    has_bad_parent := EXISTS (SELECT FROM jobs WHERE id = ANY (parents) AND to_verdict(status) = 'bad');
  END IF;
  IF job.finished IS NOT NULL THEN duplicate := newest_with(job.unique_name); END IF;
  IF duplicate IS NOT NULL THEN RETURN json_build_object('refused', 'not-unique', 'id', duplicate); END IF;
  IF has_bad_parent AND NOT coalesce((change->'lax')::boolean, job.lax) THEN
    RETURN '{"refused": "parent-failed"}';
  END IF;
  RETURN NULL;
END $$;

-- Applies one `RetryChange`, or returns its refusal.
CREATE OR REPLACE FUNCTION retry_job(change jsonb) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  job_id bigint := change->'id';
  was jobs;
  refusal json;
BEGIN
  SELECT * INTO was FROM jobs WHERE id = job_id FOR NO KEY UPDATE;
  refusal := retry_refusal(was, change);
  IF refusal IS NOT NULL THEN RETURN refusal; END IF;
  IF was.lease_round IS NOT NULL THEN PERFORM detach_leases(ARRAY[job_id]); END IF;
  IF was.status = 'finished' THEN
    DELETE FROM steps WHERE job = job_id;
    DELETE FROM job_readers WHERE reader = job_id;
  END IF;
  -- Transition: retry
  IF was.finished IS NOT NULL THEN PERFORM reopen(ARRAY[job_id]); END IF;
  UPDATE jobs SET status = 'blocked', started = NULL, lease_round = NULL, turn = NULL, holds = false,
    admitted = false, spent = 0, losses = 0, postponements = 0, progress = 0, retries = retries + 1,
    retried = now_ms, requeues = requeues + 1, run_at = due_at(change->'runAt', now_ms),
    expires = coalesce(time_of(change->'expires', now_ms), CASE WHEN is_unstarted(was) THEN expires END),
    queue = coalesce(change->>'queue', queue), policy = coalesce(change->>'policy', policy),
    priority = coalesce((change->'priority')::float8, priority), lax = coalesce((change->'lax')::boolean, lax)
  WHERE id = job_id;
  IF change ? 'parents' THEN
    DELETE FROM edges WHERE child = job_id;
    INSERT INTO edges SELECT DISTINCT unnest(ids_of(change->'parents')), job_id, 'open';
    PERFORM adopt(ARRAY[job_id]);
    PERFORM admit(array_remove(ARRAY[was.key], NULL));
  ELSE
    PERFORM place_jobs(ARRAY[job_id]);
  END IF;
  RETURN NULL;
END $$;

-- `Store.retry`.
CREATE OR REPLACE FUNCTION retry_jobs(changes jsonb) RETURNS json LANGUAGE plpgsql AS $$
BEGIN
  PERFORM lock_names(ARRAY(
    SELECT (SELECT unique_name FROM jobs WHERE id = (change->'id')::bigint)
    FROM jsonb_array_elements(changes) AS change));
  PERFORM take_graph_lock();
  RETURN to_json(ARRAY(SELECT retry_job(change) FROM jsonb_array_elements(changes) AS change));
END $$;

-- `Store.remove`.
CREATE OR REPLACE FUNCTION remove_jobs(ids bigint[]) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  removable bigint[];
  answer json;
BEGIN
  PERFORM take_graph_lock();
  PERFORM lock_jobs(ids);
  -- Only a user's transaction that is amending one of these jobs can hold a conflicting lock. It may stay open
  -- for a long time, so this fails instead of waiting.
  removable := ARRAY(SELECT id FROM jobs WHERE id = ANY (ids) AND status <> 'running' FOR UPDATE NOWAIT);
  answer := to_json(ARRAY(
    SELECT CASE
      WHEN (SELECT status FROM jobs WHERE id = given) = 'running' THEN json '{"refused": "running"}'
      WHEN given <> ALL (removable) OR array_position(ids, given) < n THEN json '{"refused": "missing"}'
    END FROM unnest(ids) WITH ORDINALITY AS asked (given, n)));
  -- Transition: remove
  PERFORM erase(removable);
  RETURN answer;
END $$;
