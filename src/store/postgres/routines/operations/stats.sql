-- Counts and history. Statement-level triggers maintain them, so they are right whichever routine changes a
-- job.

-- Appends the changes that one statement made to `tallies`. `fold_tallies` later adds them to the totals.
CREATE OR REPLACE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  IF TG_OP = 'UPDATE' THEN
    INSERT INTO :schema.tallies
    SELECT sum(change), CASE WHEN sum(change) > 0 AND status IN ('finished', 'failed') THEN hour END,
      false, status, queue, task
    FROM (
      SELECT 1, status, queue, task, finished - finished % :HOUR FROM new_rows
      UNION ALL SELECT -1, status, queue, task, finished - finished % :HOUR FROM old_rows
    ) AS moved (change, status, queue, task, hour)
    GROUP BY status, queue, task, hour HAVING sum(change) <> 0;
  ELSIF TG_OP = 'INSERT' THEN
    INSERT INTO :schema.tallies
    SELECT count(*), NULL, true, status, queue, task FROM new_rows GROUP BY status, queue, task;
  ELSE
    INSERT INTO :schema.tallies
    SELECT -count(*), NULL, false, status, queue, task FROM old_rows GROUP BY status, queue, task;
  END IF;
  RETURN NULL;
END $$;

-- Creates the triggers only if they are missing, since creating one locks the table against running workers.
DO $$ BEGIN
  IF EXISTS (SELECT FROM pg_trigger WHERE tgrelid = 'jobs'::regclass AND tgname = 'tally_inserts') THEN RETURN; END IF;
  CREATE TRIGGER tally_inserts AFTER INSERT ON jobs REFERENCING NEW TABLE AS new_rows EXECUTE FUNCTION tally();
  CREATE TRIGGER tally_updates AFTER UPDATE ON jobs REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows
    EXECUTE FUNCTION tally();
  CREATE TRIGGER tally_deletes AFTER DELETE ON jobs REFERENCING OLD TABLE AS old_rows EXECUTE FUNCTION tally();
END $$;

-- The number of jobs for each status, queue and task that has any.
CREATE OR REPLACE FUNCTION current_counts()
RETURNS TABLE (status text, queue text, task text, count bigint) LANGUAGE sql STABLE AS $$
  SELECT status, queue, task, sum(count)::bigint
  FROM (
    SELECT status, queue, task, count FROM counts UNION ALL SELECT status, queue, task, change FROM tallies
  ) AS parts
  GROUP BY status, queue, task HAVING sum(count) > 0
$$;

-- Adds the tallies to the totals and deletes them, unless another call is doing so.
CREATE OR REPLACE FUNCTION fold_tallies() RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  stale bigint := clock() - 24 * :HOUR;
BEGIN
  IF NOT pg_try_advisory_xact_lock(lock_id('fold', '')) THEN RETURN 'null'; END IF;
  WITH folded AS (
    DELETE FROM tallies RETURNING *
  ), counted AS (
    INSERT INTO counts SELECT status, queue, task, sum(change) FROM folded GROUP BY status, queue, task
    ON CONFLICT (status, queue, task) DO UPDATE SET count = counts.count + excluded.count
  ), recorded AS (
    INSERT INTO history
    SELECT hour, sum(change * (status = 'finished')::integer), sum(change * (status = 'failed')::integer)
    FROM folded WHERE hour IS NOT NULL GROUP BY hour
    ON CONFLICT (hour) DO UPDATE
    SET finished = history.finished + excluded.finished, failed = history.failed + excluded.failed
  )
  UPDATE jobwarden SET enqueued = enqueued + added
  FROM (SELECT sum(change) FROM folded WHERE is_new) AS total (added) WHERE added > 0;
  DELETE FROM counts WHERE count = 0;
  DELETE FROM history WHERE hour < stale;
  RETURN 'null';
END $$;

-- The first ready job at each of the 100 highest priorities of a queue and task, with one index look-up for
-- each.
CREATE OR REPLACE FUNCTION line_heads(in_queue text, of_task text, suspects boolean)
RETURNS TABLE (rank float8, run_at bigint) LANGUAGE sql STABLE AS $$
  WITH RECURSIVE heads (rank, run_at, depth) AS (
    SELECT '-Infinity'::float8, NULL::bigint, 0
    UNION ALL
    SELECT head.*, depth + 1 FROM heads, LATERAL (
      SELECT -priority, jobs.run_at FROM jobs
      WHERE status = 'ready' AND queue = in_queue AND task = of_task AND (losses >= 2) = suspects
        AND -priority > heads.rank
      ORDER BY -priority, jobs.run_at LIMIT 1
    ) AS head
    WHERE depth < 100
  )
  SELECT rank, run_at FROM heads WHERE depth > 0
$$;

-- `Store.stats`. It is one statement, so all its figures are from one snapshot.
CREATE OR REPLACE FUNCTION read_stats() RETURNS json LANGUAGE sql AS $$
  WITH groups AS (SELECT queue, task, status, count FROM current_counts())
  SELECT json_build_object(
    'now', clock(),
    'since', floor(date_part('epoch', pg_postmaster_start_time()) * 1000)::bigint,
    'enqueued', (SELECT enqueued FROM jobwarden) + (SELECT coalesce(sum(change), 0) FROM tallies WHERE is_new),
    'counts', ARRAY(SELECT to_json(groups) FROM groups),
    'readySince', ARRAY(
      SELECT json_build_array(queue, min(run_at))
      FROM groups, unnest(ARRAY[false, true]) AS suspects, line_heads(queue, task, suspects)
      WHERE status = 'ready' GROUP BY queue),
    'paused', ARRAY(SELECT queue FROM paused))
$$;

-- `Store.history`.
CREATE OR REPLACE FUNCTION read_history() RETURNS json LANGUAGE sql AS $$
  SELECT json_build_object('now', clock(), 'hours', ARRAY(
    SELECT json_build_object('hour', hour, 'finished', sum(finished), 'failed', sum(failed))
    FROM (
      SELECT hour, finished, failed FROM history
      UNION ALL
      SELECT hour, change * (status = 'finished')::integer, change * (status = 'failed')::integer
      FROM tallies WHERE hour IS NOT NULL
    ) AS parts GROUP BY hour))
$$;
