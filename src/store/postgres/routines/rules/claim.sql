-- Serves a `ClaimRequest`: locks the jobs that it picks, and marks them as running. The client builds the
-- request in exchange.ts.
--
-- `tasks` has the sorted names of the request's tasks, and `remaining` how many more jobs of each may be
-- picked. A `row_id` is the `ctid` of a locked row, which finds the row again without an index.

-- Locks the job `only_id`. If that is null, locks the first allowed job whose maker is `lender` and that is not
-- in `skipped`.
CREATE OR REPLACE FUNCTION lock_one_job(
  only_id bigint, lender bigint, queues text[], tasks text[], remaining bigint[], takes_suspect boolean, skipped bigint[]
) RETURNS TABLE (row_id tid, job_id bigint, task_index integer, is_suspect boolean) LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  candidate bigint := only_id;
BEGIN
  LOOP
    IF only_id IS NULL THEN
      -- Writing the status as a subquery keeps the planner from choosing `jobs_ready`, so it uses `jobs_made`.
      SELECT id INTO candidate FROM jobs
      WHERE maker = lender AND finished IS NULL AND status = (SELECT 'ready')
        AND (id > coalesce(candidate, 0) AND id <> ALL (skipped) AND queue = ANY (queues)
          AND remaining[array_position(tasks, task)] > 0) IS TRUE
      ORDER BY id LIMIT 1;
    END IF;
    RETURN QUERY
    SELECT ctid, id, array_position(tasks, task), losses >= 2 FROM jobs
    WHERE id = candidate AND (status = 'ready') IS TRUE AND NOT is_overdue(jobs, now_ms)
      AND remaining[array_position(tasks, task)] > 0 AND (losses < 2 OR takes_suspect)
    FOR UPDATE SKIP LOCKED;
    EXIT WHEN FOUND OR candidate IS NULL OR only_id IS NOT NULL;
  END LOOP;
END $$;

-- Serves `only.early` and `only.reopen`. The caller holds the graph lock and has locked the job.
-- If nothing would prevent the claim, this makes the job ready and gives its `row_id`.
CREATE OR REPLACE FUNCTION make_claimable(wanted jsonb, takes_suspect boolean, OUT row_id tid, OUT was_reopened boolean)
LANGUAGE plpgsql AS $$
DECLARE
  job_id bigint := wanted->'id';
  job jobs;
BEGIN
  -- Skips a job that a user's transaction is changing.
  SELECT * INTO job FROM jobs WHERE id = job_id FOR UPDATE SKIP LOCKED;
  IF NOT FOUND OR job.lease_round IS NOT NULL OR is_overdue(job, clock()) THEN RETURN; END IF;
  IF job.finished IS NULL THEN
    IF wanted->>'early' <> 'true' OR job.status <> 'delayed' OR (job.losses >= 2 AND NOT takes_suspect)
    THEN RETURN; END IF;
    IF NOT would_admit(job) THEN RETURN; END IF;
    PERFORM run_early(job_id);
  ELSE
    IF wanted->>'reopen' IS DISTINCT FROM 'true' OR job.open_parents > 0 OR NOT would_admit(job) THEN RETURN; END IF;
    IF job.unique_name IS NOT NULL AND NOT try_lock_name(job.unique_name) THEN RETURN; END IF;
    -- Transition: retry
    IF retry_job(jsonb_build_object('id', job_id)) IS NOT NULL THEN RETURN; END IF;
    was_reopened := true;
  END IF;
  SELECT ctid INTO row_id FROM jobs WHERE id = job_id;
END $$;

-- Reduces the picked jobs to those that will be claimed: one for each key that has a rate, and as many as fit
-- in `maxBytes`. The first `picked_count` come from `pick_jobs` and are not sorted yet. The rest were picked
-- for lenders, and keep their order.
CREATE OR REPLACE FUNCTION filter_picked_jobs(row_ids tid[], picked_count integer, request jsonb, queues text[])
RETURNS tid[] LANGUAGE plpgsql AS $$
DECLARE
  is_strict boolean := request->'strictOrder';
  bytes_left bigint := request->'maxBytes';
  rated_keys text[] := '{}';
  kept tid[] := '{}';
  job record;
BEGIN
  FOR job IN
    SELECT row_id, rated_key, bytes FROM unnest(row_ids) WITH ORDINALITY AS picked (row_id, n), LATERAL (
      SELECT id, queue, priority, run_at, requeues, coalesce(octet_length(input), 0) AS bytes,
        CASE WHEN key_per IS NOT NULL THEN key END AS rated_key
      FROM jobs WHERE ctid = row_id LIMIT 1
    ) AS stored
    ORDER BY greatest(n, picked_count), CASE WHEN is_strict THEN array_position(queues, queue) END,
      -priority, run_at, requeues, id
  LOOP
    CONTINUE WHEN job.rated_key = ANY (rated_keys);
    bytes_left := bytes_left - job.bytes;
    EXIT WHEN bytes_left < 0 AND cardinality(kept) > 0;
    IF job.rated_key IS NOT NULL THEN rated_keys := rated_keys || job.rated_key; END IF;
    kept := kept || job.row_id;
  END LOOP;
  RETURN kept;
END $$;

-- Marks these locked rows as running. `started_jobs` has the jobs as one array for each column, because
-- building an object for each row would cost a type look-up for every field. `counters` lists only the jobs
-- with a counter that is not 0. `rated_keys` are those of `keys` that have a rate, which has now counted the
-- claim.
CREATE OR REPLACE FUNCTION start_jobs(
  row_ids tid[], request jsonb, tasks text[], OUT started_jobs json, OUT keys text[], OUT rated_keys text[]
) LANGUAGE plpgsql AS $$
DECLARE
  -- Reads the clock again, so that a job that became ready during this call is not recorded as starting before
  -- that.
  now_ms bigint := tick();
  worker_id text := request->>'worker';
  round bigint := request->'round';
  task_max_losses bigint[] := request->>'maxLosses';
  limits jsonb := request->'limits';
  rated_ids bigint[];
BEGIN
  WITH claimed AS (
    -- Transition: claim
    UPDATE jobs SET status = 'running', started = now_ms, started_before = started, claims = claims + 1,
      worker = worker_id, lease_round = round,
      max_losses = task_max_losses[array_position(tasks, task)], admitted = false,
      input = CASE WHEN unique_name IS NULL OR started IS NOT NULL THEN input ELSE latest_input(id, input) END
    WHERE ctid = ANY (row_ids)
    RETURNING id, claims, task, queue, input, priority, policy, meta, key, spent, losses, run_at, requeues, key_per,
      postponements, (expires IS NOT NULL AND started_before IS NULL) OR key_per IS NOT NULL AS must_start_now
  ), noted (job, pairs) AS (
    SELECT job, CASE WHEN sum(octet_length(name) + octet_length(notes.json)) <= :MAX_CLAIMED_NOTES THEN
      json_agg(ARRAY[name, notes.json] ORDER BY name) FILTER (WHERE octet_length(notes.json) <= :MAX_CLAIMED_NOTES) END
    FROM notes WHERE job = ANY (ARRAY(SELECT id FROM claimed)) GROUP BY job
  )
  SELECT json_build_object(
      'ids', json_agg(id), 'claims', json_agg(claims), 'tasks', json_agg(task), 'queues', json_agg(queue),
      'inputs', json_agg(input), 'priorities', json_agg(priority), 'policies', json_agg(policy),
      'metas', json_agg(meta), 'keys', json_agg(key), 'runAts', json_agg(run_at),
      'counters', json_object_agg(id, ARRAY[spent, losses, requeues, must_start_now::integer, postponements])
        FILTER (WHERE spent > 0 OR losses > 0 OR requeues > 0 OR must_start_now),
      'notes', (SELECT json_object_agg(job, pairs) FROM noted)),
    array_agg(key) FILTER (WHERE key IS NOT NULL),
    array_agg(id) FILTER (WHERE key_per IS NOT NULL OR limits->task ? 'rate')
  INTO started_jobs, keys, rated_ids FROM claimed;
  IF rated_ids IS NULL THEN RETURN; END IF;
  WITH rated AS (
    SELECT key, key_per, task, (limits->task->'rate'->'per')::bigint AS task_per FROM jobs WHERE id = ANY (rated_ids)
  ), counted AS (
    INSERT INTO rates (name, at, lapses, count)
    SELECT 'key:' || key, now_ms, now_ms + key_per, 1 FROM rated WHERE key_per IS NOT NULL
    UNION ALL
    SELECT 'task:' || task, now_ms, now_ms + task_per, count(*) FROM rated
    WHERE task_per IS NOT NULL GROUP BY task, task_per
  )
  SELECT array_agg(key) INTO rated_keys FROM rated WHERE key_per IS NOT NULL;
END $$;

-- Serves a `ClaimRequest`. `lent` pairs jobs with their lenders. `available_at` is the earliest time at which a
-- task's hold or exhausted rate allows a claim again.
CREATE OR REPLACE FUNCTION claim(
  request jsonb, OUT started_jobs json, OUT lent bigint[], OUT was_reopened boolean,
  OUT keys text[], OUT rated_keys text[], OUT available_at bigint
) LANGUAGE plpgsql AS $$
DECLARE
  only_id bigint := request->'only'->'id';
  max_jobs bigint := (request->'count')::bigint + (request->'spare')::bigint;
  takes_suspect boolean := request->'suspect';
  limits jsonb := request->'limits';
  tasks text[] := texts_of(request->'tasks');
  remaining bigint[] := request->>'most';
  queues text[];
  group_queues integer[];
  group_tasks integer[];
  limited integer[] := '{}';
  task_index integer;
  row_ids tid[] := '{}';
  -- The jobs that are already picked, and those that another worker has locked.
  skipped bigint[] := '{}';
  picked_count integer;
  bytes bigint := 0;
  has_rated_key boolean := false;
  must_pick_again boolean := only_id IS NULL;
  part record;
  lender bigint;
BEGIN
  IF only_id IS NULL THEN
    queues := ARRAY(
      SELECT name FROM jsonb_array_elements_text(request->'queues') AS name
      WHERE (SELECT queue FROM paused WHERE queue = name) IS NULL);
    part := find_ready_groups(queues, tasks, limits IS NOT NULL);
    group_queues := part.group_queues;
    group_tasks := part.group_tasks;
  ELSE
    group_tasks := ARRAY(SELECT array_position(tasks, task) FROM jobs WHERE id = only_id);
  END IF;

  -- A task with a limit arrives with 0 in `remaining`, and gets its real number here only if it has ready jobs.
  -- So the limit of an idle task costs nothing.
  IF limits IS NOT NULL THEN
    limited := ARRAY(SELECT DISTINCT t FROM unnest(group_tasks) AS t WHERE limits ? tasks[t] ORDER BY t);
    FOREACH task_index IN ARRAY limited LOOP
      remaining[task_index] := task_allowance(tasks[task_index], limits->tasks[task_index]);
    END LOOP;
  END IF;

  FOR part IN SELECT task, expires FROM task_holds(clock()) WHERE task = ANY (tasks) LOOP
    remaining[array_position(tasks, part.task)] := 0;
    available_at := least(available_at, part.expires);
  END LOOP;

  -- Picks again for as long as other workers have locked some of the picked jobs first.
  WHILE must_pick_again AND cardinality(row_ids) < max_jobs LOOP
    must_pick_again := false;
    FOR part IN
      SELECT * FROM lock_picked_jobs(
        request, queues, tasks, group_queues, group_tasks, remaining, cardinality(row_ids), takes_suspect, skipped)
    LOOP
      row_ids := row_ids || part.row_ids;
      skipped := skipped || part.ids;
      bytes := bytes + part.bytes;
      has_rated_key := has_rated_key OR part.has_rated_key;
      remaining[part.task_index] := remaining[part.task_index] - cardinality(part.row_ids);
      IF part.is_suspect AND cardinality(part.row_ids) > 0 THEN takes_suspect := false; END IF;
      IF cardinality(part.row_ids) < cardinality(part.wanted) THEN
        must_pick_again := true;
        skipped := skipped || part.wanted;
      END IF;
    END LOOP;
  END LOOP;
  picked_count := cardinality(row_ids);

  IF only_id IS NOT NULL THEN
    row_ids := ARRAY(SELECT row_id FROM lock_one_job(only_id, NULL, queues, tasks, remaining, takes_suspect, skipped));
    IF cardinality(row_ids) = 0 AND remaining[group_tasks[1]] > 0 AND request ? 'changesJob' THEN
      part := make_claimable(request->'only', takes_suspect);
      row_ids := array_remove(ARRAY[part.row_id], NULL);
      was_reopened := part.was_reopened;
    END IF;
  ELSIF request->'lenders' <> '[]' THEN
    FOREACH lender IN ARRAY ids_of(request->'lenders') LOOP
      SELECT * INTO part FROM lock_one_job(NULL, lender, queues, tasks, remaining, takes_suspect, skipped);
      CONTINUE WHEN NOT FOUND;
      remaining[part.task_index] := remaining[part.task_index] - 1;
      takes_suspect := takes_suspect AND NOT part.is_suspect;
      row_ids := row_ids || part.row_id;
      skipped := skipped || part.job_id;
      lent := lent || ARRAY[[part.job_id, lender]];
    END LOOP;
  END IF;

  IF has_rated_key OR lent IS NOT NULL OR bytes > (request->'maxBytes')::bigint THEN
    row_ids := filter_picked_jobs(row_ids, picked_count, request, queues);
  END IF;
  IF cardinality(row_ids) > 0 THEN
    part := start_jobs(row_ids, request, tasks);
    started_jobs := part.started_jobs;
    keys := part.keys;
    rated_keys := part.rated_keys;
  END IF;
  FOREACH task_index IN ARRAY limited LOOP
    available_at := least(available_at, rate_available_at('task:' || tasks[task_index],
      (limits->tasks[task_index]->'rate'->'limit')::bigint, (limits->tasks[task_index]->'rate'->'per')::bigint));
  END LOOP;
END $$;
