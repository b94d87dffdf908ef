-- The rules of `NewJob.uniqueMode`. `given` is a new job, as enqueue.ts sends it. Its duplicate is
-- the stored job with the same unique name, which is used in its place. The caller has locked the unique name.

-- The newest unfinished job with a unique name.
CREATE OR REPLACE FUNCTION newest_with(wanted text) RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
  RETURN (
    SELECT id FROM jobs WHERE unique_name = wanted AND finished IS NULL
    ORDER BY unique_name DESC, id DESC LIMIT 1);
END $$;

-- Whether `job` must become lax to run in place of `given`, because `given` would run even if the parents of
-- `job` failed.
CREATE OR REPLACE FUNCTION must_become_lax(job jobs, given jsonb) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
  IF job.lax OR job.started IS NOT NULL OR (given ? 'parents' AND NOT given ? 'lax') THEN RETURN false; END IF;
  RETURN EXISTS (SELECT FROM edges WHERE child = job.id);
END $$;

-- Merges `given` into its unfinished duplicate. The caller holds the graph lock.
CREATE OR REPLACE FUNCTION amend(job_id bigint, given jsonb, is_scheduled boolean) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  given_expiry bigint := time_of(given->'expires', now_ms);
BEGIN
  UPDATE jobs SET maker = CASE WHEN maker = (given->'maker')::bigint THEN maker END,
    lax = lax OR must_become_lax(jobs, given),
    input = CASE WHEN started IS NULL AND given->>'mode' <> 'keep' THEN given->>'input' ELSE input END,
    expires = CASE WHEN started IS NOT NULL OR is_scheduled THEN expires
      WHEN expires IS NOT NULL AND given_expiry IS NOT NULL THEN greatest(expires, given_expiry) END
  WHERE id = job_id AND (finished IS NULL) IS TRUE;
  IF given->>'mode' <> 'debounce' THEN RETURN; END IF;
  UPDATE jobs SET run_at = due_at(given->'run_at', now_ms), turn = NULL, holds = false, admitted = false
  WHERE id = job_id AND is_unstarted(jobs);
  -- Transition: debounce
  IF FOUND THEN PERFORM place_jobs(ARRAY[job_id]); END IF;
END $$;

-- Applies a merge that a user's transaction left on the agenda. While that transaction was open, the duplicate
-- may have expired, failed with a parent or been cancelled with its maker. If `given` would not have ended for
-- that reason, the duplicate goes back to waiting. The transition table has no row for this, because only this
-- store defers a merge.
CREATE OR REPLACE FUNCTION amend_after_commit(job_id bigint, given jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  must_wait_again boolean := EXISTS (
    SELECT FROM jobs AS job WHERE id = job_id AND started IS NULL AND (failure = 'EXPIRED' OR (
      failure = 'PARENT_FAILED' AND must_become_lax(job, given)) OR (
      status = 'cancelled' AND maker IS DISTINCT FROM (given->'maker')::bigint
      AND (SELECT status FROM jobs WHERE id = job.maker) = 'cancelled')) IS TRUE);
BEGIN
  IF must_wait_again THEN
    must_wait_again := try_lock_name(given->>'unique_name') AND newest_with(given->>'unique_name') IS NULL;
  END IF;
  IF must_wait_again THEN PERFORM reopen(ARRAY[job_id]); END IF;
  PERFORM amend(job_id, given, false);
  IF must_wait_again THEN PERFORM place_jobs(ARRAY[job_id]); END IF;
END $$;

-- The input for a job that is starting: that of the latest merge that is still on the agenda, or else its own.
CREATE OR REPLACE FUNCTION latest_input(job_id bigint, own text) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
  amended text;
BEGIN
  SELECT detail->>'input' INTO amended FROM agenda
  WHERE job = job_id AND (kind = 'amend' AND detail->>'mode' <> 'keep') IS TRUE
  ORDER BY serial DESC LIMIT 1;
  RETURN CASE WHEN FOUND THEN amended ELSE own END;
END $$;

-- Finds the duplicate of a new job, updates it as the mode requires, and returns its id. Null if the new job
-- must be added.
CREATE OR REPLACE FUNCTION merge_duplicate(given jsonb, is_scheduled boolean, in_user_transaction boolean)
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
  duplicate bigint := newest_with(given->>'unique_name');
  keeps boolean := given->>'mode' = 'keep';
  earlier record;
BEGIN
  IF duplicate IS NULL THEN RETURN NULL; END IF;
  -- The usual case changes nothing, and so needs no lock.
  IF keeps AND EXISTS (
    SELECT FROM jobs WHERE id = duplicate AND ((expires IS NULL OR started IS NOT NULL)
      AND (maker IS NULL OR maker = (given->'maker')::bigint) AND NOT must_become_lax(jobs, given)) IS TRUE
  ) THEN RETURN duplicate; END IF;

  IF NOT in_user_transaction THEN
    -- Waiting is safe here: an enqueue that does not hold the graph lock yet has not locked any job.
    PERFORM take_graph_lock();
    PERFORM lock_jobs(ARRAY[duplicate]);
    FOR earlier IN SELECT ctid, detail FROM agenda WHERE job = duplicate AND (kind = 'amend') IS TRUE ORDER BY serial LOOP
      DELETE FROM agenda WHERE ctid = earlier.ctid;
      PERFORM amend_after_commit(duplicate, earlier.detail);
    END LOOP;
  ELSIF NOT keeps THEN
    -- The weakest row lock: claims skip the duplicate until the commit, and all other updates can proceed.
    PERFORM FROM jobs WHERE id = duplicate AND is_unstarted(jobs) FOR KEY SHARE;
  END IF;
  PERFORM FROM jobs
  WHERE id = duplicate AND (finished IS NULL AND (keeps OR started IS NULL) AND NOT is_overdue(jobs, clock())) IS TRUE;
  IF NOT FOUND THEN RETURN NULL; END IF;
  IF in_user_transaction THEN INSERT INTO agenda (kind, job, detail) VALUES ('amend', duplicate, given);
  ELSE PERFORM amend(duplicate, given, is_scheduled);
  END IF;
  RETURN duplicate;
END $$;

-- The job that the period of a new job's unique name remembers, if any. See `NewJob.uniqueFor`.
CREATE OR REPLACE FUNCTION find_period(given jsonb) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
BEGIN
  IF NOT given ? 'unique_for' THEN RETURN NULL; END IF;
  RETURN (SELECT job FROM unique_job_periods WHERE name = given->>'unique_name' AND (lapses > clock()) IS TRUE);
END $$;

-- Begins the periods that the jobs of a row set ask for, unless their names have one. `ids` are the ids that
-- are returned for those jobs.
CREATE OR REPLACE FUNCTION begin_periods(row_set jsonb, ids bigint[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
BEGIN
  INSERT INTO unique_job_periods AS period
  SELECT given->>'unique_name', ids[n], now_ms + (given->'unique_for')::bigint
  FROM jsonb_array_elements(row_set->'jobs') WITH ORDINALITY AS new_jobs (given, n)
  WHERE (given->'unique_for')::bigint > 0
  ON CONFLICT (name) DO UPDATE SET job = excluded.job, lapses = excluded.lapses WHERE period.lapses <= now_ms;
END $$;
