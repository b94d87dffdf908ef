-- Claiming. A line is the ready jobs of one queue and task, suspects apart: one range of `jobs_ready`.
-- Reading by line is what keeps other tasks and paused queues from costing a claim anything.
-- `tasks` has the names of a request's tasks, and `room` how many jobs of each may still be claimed.

-- Starts the locked jobs at these places. `batch` has them as columns: as rows, each field would
-- cost a look-up of its type.
CREATE OR REPLACE FUNCTION start_jobs(
  places tid[], request jsonb, tasks text[], lender bigint, OUT batch json, OUT keys text[]
) LANGUAGE plpgsql AS $$
DECLARE
  -- Afresh: a job that became ready during this call must not start before it did.
  now_ms bigint := tick();
  claimant text := request->>'worker';
  round bigint := request->'round';
  loss_caps bigint[] := ids_of(request->'maxLosses');
  rated bigint[];
BEGIN
  WITH claimed AS (
    UPDATE jobs SET status = 'running', started = now_ms, claims = claims + 1, worker = claimant,
      lease_round = round, max_losses = loss_caps[array_position(tasks, task)], admitted = false,
      input = CASE WHEN unique_name IS NULL OR started IS NOT NULL THEN input ELSE latest_input(id, input) END
    WHERE ctid = ANY (places)
    RETURNING id, claims, task, queue, input, priority, policy, meta, key, spent, losses, run_at, key_per
  )
  SELECT json_build_object(
      'ids', json_agg(id), 'claims', json_agg(claims), 'tasks', json_agg(task), 'queues', json_agg(queue),
      'inputs', json_agg(input), 'priorities', json_agg(priority), 'policies', json_agg(policy),
      'metas', json_agg(meta), 'keys', json_agg(key), 'spent', json_agg(spent), 'losses', json_agg(losses),
      'runAts', json_agg(run_at), 'lender', lender),
    array_agg(key) FILTER (WHERE key IS NOT NULL), array_agg(id) FILTER (WHERE key_per IS NOT NULL)
  INTO batch, keys, rated FROM claimed;
  IF rated IS NOT NULL THEN
    INSERT INTO rates (name, lapses, count)
    SELECT 'key:' || key, now_ms + key_per, 1 FROM jobs WHERE id = ANY (rated);
  END IF;
END $$;

-- The walk of a `ClaimRequest`, without locks: the jobs that it would take if it were alone.
-- Locking the head of every line instead would hide from other workers the jobs that it leaves.
CREATE OR REPLACE FUNCTION walk(
  request jsonb, queues text[], tasks text[], room bigint[], taken integer, takes_suspect boolean, passed bigint[]
) RETURNS TABLE (job_id bigint, queue_at integer, task_at integer, is_suspect boolean, rank float8)
LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  regular bigint := request->'count';
  most bigint := regular + (request->'spare')::bigint;
  spare_rank float8 := -(request->>'minPriority')::float8;
  is_strict boolean := request->'strictOrder';
BEGIN
  FOR job_id, queue_at, task_at, is_suspect, rank IN
    SELECT head.id, q, t, suspects, head.rank
    FROM generate_subscripts(queues, 1) AS q, generate_subscripts(tasks, 1) AS t,
      unnest(ARRAY[false, true]) AS suspects,
      LATERAL (
        SELECT id, -priority AS rank FROM jobs
        WHERE status = 'ready' AND queue = queues[q] AND task = tasks[t] AND (losses >= 2) = suspects
          AND NOT is_overdue(jobs, now_ms) AND id NOT IN (SELECT unnest(passed))
        ORDER BY -priority, id
        LIMIT least(room[t], most - taken, CASE WHEN suspects THEN takes_suspect::integer END)
      ) AS head
    ORDER BY CASE WHEN is_strict THEN q END, head.rank, head.id
  LOOP
    CONTINUE WHEN room[task_at] = 0 OR (is_suspect AND NOT takes_suspect) OR (taken >= regular AND rank > spare_rank);
    RETURN NEXT;
    room[task_at] := room[task_at] - 1;
    takes_suspect := takes_suspect AND NOT is_suspect;
    taken := taken + 1;
    EXIT WHEN taken >= most;
  END LOOP;
END $$;

-- Locks each line's share of a walk. Where another worker has a job, the next of no lower priority does
-- as well, so competing workers seldom need a second walk. Each scan begins at the walk's first job,
-- past the dead entries at the head of the line.
CREATE OR REPLACE FUNCTION lock_walk(
  request jsonb, queues text[], tasks text[], room bigint[], taken integer, takes_suspect boolean, passed bigint[]
) RETURNS TABLE (places tid[], task_at integer, is_suspect boolean, wanted bigint[]) LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
BEGIN
  RETURN QUERY
  SELECT ARRAY(
      SELECT ctid FROM jobs
      WHERE status = 'ready' AND queue = queues[share.queue_at] AND task = tasks[share.task_at]
        AND (losses >= 2) = share.is_suspect AND (-priority, id) >= (share.best, share.ids[1])
        AND -priority <= share.worst AND NOT is_overdue(jobs, now_ms)
      ORDER BY -priority, id LIMIT cardinality(share.ids) FOR UPDATE SKIP LOCKED),
    share.task_at, share.is_suspect, share.ids
  FROM (
    SELECT step.queue_at, step.task_at, step.is_suspect, array_agg(step.job_id ORDER BY step.rank, step.job_id) AS ids,
      min(step.rank) AS best, max(step.rank) AS worst
    FROM walk(request, queues, tasks, room, taken, takes_suspect, passed) AS step GROUP BY 1, 2, 3
  ) AS share;
END $$;

-- Locks the job of `only` or, without that, the first allowed job that `lender` made.
CREATE OR REPLACE FUNCTION lock_one(
  only_id bigint, lender bigint, queues text[], tasks text[], room bigint[], takes_suspect boolean
) RETURNS TABLE (places tid[], task_at integer, is_suspect boolean) LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  candidate bigint := only_id;
BEGIN
  LOOP
    IF only_id IS NULL THEN
      -- The subquery hides the status from `jobs_ready`, and leaves it to `jobs_made`.
      SELECT id INTO candidate FROM jobs
      WHERE maker = lender AND finished IS NULL AND status = (SELECT 'ready')
        AND (id > coalesce(candidate, 0) AND queue = ANY (queues) AND room[array_position(tasks, task)] > 0) IS TRUE
      ORDER BY id LIMIT 1;
    END IF;
    RETURN QUERY
    SELECT ARRAY[ctid], array_position(tasks, task), losses >= 2 FROM jobs
    WHERE id = candidate AND (status = 'ready') IS TRUE AND NOT is_overdue(jobs, now_ms)
      AND room[array_position(tasks, task)] > 0 AND (losses < 2 OR takes_suspect)
    FOR UPDATE SKIP LOCKED;
    EXIT WHEN FOUND OR candidate IS NULL OR only_id IS NOT NULL;
  END LOOP;
END $$;

-- Serves a `ClaimRequest`, whose tasks are sorted. `reopens` is when a rate that is used up does so.
CREATE OR REPLACE FUNCTION claim(request jsonb, OUT batches json[], OUT keys text[], OUT reopens bigint)
LANGUAGE plpgsql AS $$
DECLARE
  only_id bigint := request->'only'->'id';
  most bigint := (request->'count')::bigint + (request->'spare')::bigint;
  takes_suspect boolean := request->'suspect';
  queues text[];
  tasks text[];
  allowed bigint[];
  room bigint[];
  taken integer := 0;
  passed bigint[] := '{}';
  is_short boolean := only_id IS NULL;
  chosen tid[];
  share record;
  begun record;
  lender bigint;
BEGIN
  queues := ARRAY(
    SELECT name FROM jsonb_array_elements_text(request->'queues') AS name
    WHERE (SELECT queue FROM paused WHERE queue = name) IS NULL);
  SELECT array_agg(task->>'name'), array_agg(allowance(task, CASE WHEN only_id IS NULL THEN queues END))
  INTO tasks, allowed FROM jsonb_array_elements(request->'tasks') AS task;
  room := allowed;

  WHILE is_short AND taken < most LOOP
    is_short := false;
    chosen := '{}';
    FOR share IN SELECT * FROM lock_walk(request, queues, tasks, room, taken, takes_suspect, passed) LOOP
      chosen := chosen || share.places;
      room[share.task_at] := room[share.task_at] - cardinality(share.places);
      IF share.is_suspect AND cardinality(share.places) > 0 THEN takes_suspect := false; END IF;
      IF cardinality(share.places) < cardinality(share.wanted) THEN
        is_short := true;
        passed := passed || share.wanted;
      END IF;
    END LOOP;
    CONTINUE WHEN cardinality(chosen) = 0;
    begun := start_jobs(chosen, request, tasks, NULL);
    batches := batches || begun.batch;
    keys := keys || begun.keys;
    taken := taken + cardinality(chosen);
  END LOOP;

  FOREACH lender IN ARRAY CASE WHEN only_id IS NULL THEN ids_of(request->'lenders') ELSE '{NULL}' END LOOP
    SELECT * INTO share FROM lock_one(only_id, lender, queues, tasks, room, takes_suspect);
    CONTINUE WHEN NOT FOUND;
    room[share.task_at] := room[share.task_at] - 1;
    takes_suspect := takes_suspect AND NOT share.is_suspect;
    begun := start_jobs(share.places, request, tasks, lender);
    batches := batches || begun.batch;
    keys := keys || begun.keys;
  END LOOP;

  SELECT min(spend_rate(task, allowed[n] - room[n])) INTO reopens
  FROM jsonb_array_elements(request->'tasks') WITH ORDINALITY AS given (task, n) WHERE task ? 'rate';
END $$;
