-- The rules of `JobKey`. A key has no row of its own: its state is in the jobs that have it.
-- A function here that changes a job needs the graph lock.

-- The parked job with the lowest turn in each queue and task of a key, with one index look-up for each.
CREATE OR REPLACE FUNCTION first_parked(key_name text)
RETURNS TABLE (
  id bigint, queue text, task text, turn bigint, holds boolean, key_concurrency bigint, key_limit bigint, key_per bigint
) LANGUAGE sql STABLE AS $$
  WITH RECURSIVE heads AS (
    (SELECT id, queue, task, turn, holds, key_concurrency, key_limit, key_per FROM jobs
     WHERE status = 'parked' AND key = key_name ORDER BY queue, task, turn LIMIT 1)
    UNION ALL
    SELECT head.* FROM heads, LATERAL (
      SELECT id, queue, task, turn, holds, key_concurrency, key_limit, key_per FROM jobs
      WHERE status = 'parked' AND key = key_name AND (queue, task) > (heads.queue, heads.task)
      ORDER BY queue, task, turn LIMIT 1
    ) AS head
  )
  SELECT * FROM heads
$$;

-- How many jobs and detached leases hold a key, and the queue and task of each job that it has admitted.
CREATE OR REPLACE FUNCTION key_state(key_name text)
RETURNS TABLE (holders bigint, admitted_in text[]) LANGUAGE sql STABLE AS $$
  SELECT count(*) + (SELECT count(*) FROM detached_leases WHERE key = key_name),
    coalesce(array_agg(ARRAY[queue, task]::text) FILTER (WHERE admitted), '{}')
  FROM jobs WHERE holds AND key = key_name
$$;

-- The parked job with the lowest turn that already holds a key, apart from those whose queue and task are in
-- `admitted_in`. It need not be the first of its queue and task, since a job that was enqueued in a user's
-- transaction can appear with an earlier turn.
CREATE OR REPLACE FUNCTION first_parked_holder(key_name text, admitted_in text[])
RETURNS TABLE (id bigint, key_limit bigint, key_per bigint) LANGUAGE sql STABLE AS $$
  SELECT id, key_limit, key_per FROM jobs
  WHERE holds AND key = key_name AND (status = 'parked' AND ARRAY[queue, task]::text <> ALL (admitted_in)) IS TRUE
  ORDER BY turn LIMIT 1
$$;

-- Admits as many parked jobs as each key allows, one for each key in each pass. It is harmless to repeat.
CREATE OR REPLACE FUNCTION admit(keys text[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  ids bigint[];
  available_at bigint[];
BEGIN
  WHILE cardinality(keys) > 0 LOOP
    SELECT array_agg(chosen.id ORDER BY chosen.id),
      array_agg(key_available_at(key_name, chosen.key_limit, chosen.key_per) ORDER BY chosen.id),
      array_agg(key_name) FILTER (WHERE head.candidates > 1)
    INTO ids, available_at, keys
    FROM (SELECT DISTINCT unnest(keys)) AS given (key_name), key_state(key_name) AS state,
      LATERAL (
        SELECT *, holds OR state.holders < key_concurrency AS can_hold, count(*) OVER () AS candidates
        FROM first_parked(key_name)
        WHERE ARRAY[queue, task]::text <> ALL (state.admitted_in) ORDER BY turn LIMIT 1
      ) AS head,
      LATERAL (
        SELECT head.id, head.key_limit, head.key_per WHERE head.can_hold
        UNION ALL
        SELECT * FROM first_parked_holder(key_name, state.admitted_in) WHERE NOT head.can_hold
      ) AS chosen;
    EXIT WHEN ids IS NULL;
    -- Transition: admit, delayForKeyRate
    UPDATE jobs SET holds = true, admitted = true,
      status = CASE WHEN available_at[width_bucket(id, ids)] IS NULL THEN 'ready' ELSE 'delayed' END,
      run_at = coalesce(available_at[width_bucket(id, ids)], run_at)
    WHERE id = ANY (ids);
  END LOOP;
END $$;

-- Defers `admit` to the next step of `advance`, for a caller that does not hold the graph lock.
CREATE OR REPLACE FUNCTION admit_later(keys text[]) RETURNS void LANGUAGE sql AS $$
  INSERT INTO agenda (kind, detail) VALUES ('admit', to_jsonb(keys))
$$;

-- Whether a job would be ready if it were due now.
CREATE OR REPLACE FUNCTION would_admit(job jobs) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
  IF job.key IS NULL THEN RETURN true; END IF;
  IF key_available_at(job.key, job.key_limit, job.key_per) IS NOT NULL THEN RETURN false; END IF;
  RETURN job.admitted OR (
    SELECT admitted_in = '{}' AND (job.holds OR holders < job.key_concurrency)
      AND NOT EXISTS (SELECT FROM first_parked(job.key))
    FROM key_state(job.key));
END $$;

-- Delays the ready jobs of these keys whose rate a claim has just used up, or that are now on hold.
CREATE OR REPLACE FUNCTION delay_admitted(keys text[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  -- Transition: delayForKeyRate
  UPDATE jobs SET status = 'delayed', run_at = key_available_at(key, key_limit, key_per)
  WHERE holds AND key = ANY (keys)
    AND CASE WHEN status = 'ready' THEN key_available_at(key, key_limit, key_per) IS NOT NULL END;
END $$;

-- When a claim is undone, parks the later job that the key admitted after that claim.
CREATE OR REPLACE FUNCTION park_successor(key_name text, in_queue text, of_task text, own_turn bigint)
RETURNS void LANGUAGE plpgsql STRICT AS $$
DECLARE
  now_ms bigint := clock();
BEGIN
  -- Transition: revokeAdmission
  UPDATE jobs SET status = 'parked', admitted = false, run_at = least(run_at, now_ms)
  WHERE holds AND key = key_name AND (admitted AND queue = in_queue AND task = of_task AND turn > own_turn) IS TRUE;
END $$;

-- `Store.keyHolders`.
CREATE OR REPLACE FUNCTION read_key_holders(key_name text) RETURNS json LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN to_json(ARRAY(SELECT id FROM jobs WHERE holds AND key = key_name ORDER BY id + 0 LIMIT :STEP));
END $$;
