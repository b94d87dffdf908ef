-- `Store.prune`: deleting old jobs and expired rows.

-- Deletes a bounded number of expired rows from each table that has them. Returns whether there may be more.
CREATE OR REPLACE FUNCTION drop_lapsed() RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  max_rows integer := 10 * :STEP;
  target record;
  dropped bigint;
  more boolean := false;
BEGIN
  FOR target IN
    VALUES ('tokens', 'lapses'), ('unique_names', 'lapses'), ('rates', 'lapses'), ('locks', 'expires'),
      ('job_endings', 'lapses'), ('unique_job_periods', 'lapses')
  LOOP
    EXECUTE format(
      'DELETE FROM %1$I WHERE ctid = ANY (ARRAY(SELECT ctid FROM %1$I WHERE %2$I <= $1 LIMIT $2 FOR UPDATE SKIP LOCKED))',
      target.column1, target.column2) USING now_ms, max_rows;
    GET DIAGNOSTICS dropped = ROW_COUNT;
    more := more OR dropped = max_rows;
  END LOOP;
  DELETE FROM commands WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM commands WHERE (SELECT id FROM workers WHERE workers.id = worker) IS NULL
    FOR UPDATE SKIP LOCKED));
  PERFORM fold_tallies();
  RETURN more;
END $$;

-- Removes those of these jobs that ended in `state` by `cutoff` and have no lease, and no child or reader that
-- has yet to finish.
CREATE OR REPLACE FUNCTION prune_jobs(ids bigint[], state text, cutoff numeric) RETURNS integer LANGUAGE plpgsql AS $$
BEGIN
  ids := ARRAY(
    SELECT id FROM jobs AS job
    WHERE id = ANY (ids) AND status = state AND finished <= cutoff AND lease_round IS NULL AND (
      SELECT child FROM edges
      WHERE parent = job.id AND (SELECT status FROM jobs WHERE id = child) <> 'finished' LIMIT 1
    ) IS NULL AND (
      SELECT reader FROM job_readers
      WHERE job_readers.job = job.id AND (SELECT status FROM jobs WHERE id = reader) <> 'finished' LIMIT 1
    ) IS NULL
    FOR UPDATE SKIP LOCKED);
  -- Transition: remove
  PERFORM erase(ids);
  RETURN cardinality(ids);
END $$;

-- The first calls run `drop_lapsed`. Later calls scan the jobs of each queue and task by id, and skip the rest
-- of those once a job was created after the cutoff. The cursor is the [queue, task, id] that the scan has
-- reached.
CREATE OR REPLACE FUNCTION prune(state text, age numeric, resume_at jsonb) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  cutoff numeric := clock() - age;
  budget integer := :STEP;
  removed integer := 0;
  job_group record;
  ids bigint[];
  is_past boolean;
BEGIN
  IF resume_at IS NULL OR resume_at = '[]' THEN
    RETURN json_build_object('removed', 0, 'cursor', CASE WHEN drop_lapsed() THEN '[]' ELSE '["", "", 0]' END);
  END IF;
  PERFORM take_graph_lock();
  FOR job_group IN
    SELECT queue, task,
      CASE WHEN (queue, task) = (resume_at->>0, resume_at->>1) THEN (resume_at->2)::bigint ELSE 0 END AS after
    FROM current_counts()
    WHERE status = state AND (queue COLLATE "C", task COLLATE "C") >= (resume_at->>0, resume_at->>1)
    ORDER BY queue COLLATE "C", task COLLATE "C"
  LOOP
    SELECT array_agg(id ORDER BY id), bool_or(created > cutoff) INTO ids, is_past
    FROM (
      SELECT id, created FROM jobs
      WHERE (status = 'running') IS FALSE AND status = state AND queue = job_group.queue
        AND task = job_group.task AND id > job_group.after
      ORDER BY id LIMIT budget
    ) AS oldest;
    CONTINUE WHEN ids IS NULL;
    removed := removed + prune_jobs(ids, state, cutoff);
    budget := budget - cardinality(ids);
    IF budget = 0 THEN
      RETURN json_build_object('removed', removed, 'cursor', json_build_array(
        job_group.queue, job_group.task, CASE WHEN is_past THEN :MAX_ID ELSE ids[cardinality(ids)] END)::text);
    END IF;
  END LOOP;
  RETURN json_build_object('removed', removed, 'cursor', NULL);
END $$;
