-- Reading jobs.

-- `Store.outcomes`. `octet_length` reads only the header of a large value, so a result that is cut costs nothing.
CREATE OR REPLACE FUNCTION read_outcomes(ids bigint[], max_bytes bigint) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
BEGIN
  RETURN (
    SELECT coalesce(json_agg(CASE WHEN bytes_so_far > greatest(max_bytes, bytes) AND bytes > 0 AND max_bytes IS NOT NULL
      THEN json_build_object('id', id, 'status', status, 'result', NULL, 'failure', failure, 'overdue', overdue,
        'isCut', true)
      ELSE json_build_object('id', id, 'status', status, 'result', result, 'failure', failure, 'overdue', overdue)
    END), '[]')
    FROM (
      SELECT id, status, result, failure, is_overdue(jobs, now_ms) AS overdue, octet_length(result) AS bytes,
        sum(octet_length(result)) OVER (ORDER BY id) AS bytes_so_far
      FROM jobs WHERE id = ANY (ids)
    ) AS outcome);
END $$;

-- How many of these ids `Store.read` reads: as many as fit in `max_bytes`, and at least one job that exists.
CREATE OR REPLACE FUNCTION count_readable(ids bigint[], max_bytes bigint) RETURNS integer LANGUAGE plpgsql STABLE AS $$
DECLARE
  used bigint;
  next record;
BEGIN
  FOR next IN
    SELECT n, bytes FROM unnest(ids) WITH ORDINALITY AS asked (wanted, n), LATERAL (
      SELECT coalesce(octet_length(input), 0) + coalesce(octet_length(result), 0)
        + (SELECT coalesce(sum(octet_length(notes.json)), 0) FROM notes WHERE job = id)
        + (SELECT coalesce(sum(octet_length(steps.json)), 0) FROM steps WHERE job = id)
        + (SELECT coalesce(sum(octet_length(error)), 0) FROM errors WHERE job = id) AS bytes
      FROM jobs WHERE id = wanted LIMIT 1
    ) AS measured ORDER BY n
  LOOP
    IF used + next.bytes > max_bytes THEN RETURN next.n - 1; END IF;
    used := coalesce(used, 0) + next.bytes;
    IF used > :MAX_MESSAGE_BYTES THEN PERFORM refuse_answer(used); END IF;
  END LOOP;
  RETURN cardinality(ids);
END $$;

-- `Store.read`.
CREATE OR REPLACE FUNCTION read_jobs(ids bigint[], max_bytes bigint) RETURNS json LANGUAGE plpgsql STABLE AS $$
DECLARE
  readable integer := count_readable(ids, max_bytes);
BEGIN
  RETURN json_build_object('now', clock(), 'unread', cardinality(ids) - readable, 'jobs', ARRAY(
    SELECT to_json(whole) FROM unnest(ids[1:readable]) WITH ORDINALITY AS asked (wanted, n), LATERAL (
      SELECT id, task, queue, input, priority, policy, meta, lax, unique_name AS "unique", batch, maker,
        status, result, failure, spent, retries, claims, losses, postponements, progress, worker, created,
        run_at AS "runAt", started, retried, finished, expires,
        CASE WHEN key IS NOT NULL THEN json_build_object('name', key, 'concurrency', key_concurrency, 'rate',
          CASE WHEN key_limit IS NOT NULL THEN json_build_object('limit', key_limit, 'per', key_per) END)
        END AS key,
        ARRAY(SELECT json_build_array(name, notes.json) FROM notes WHERE job = id ORDER BY name) AS notes,
        ARRAY(SELECT json_build_array(name, steps.json) FROM steps WHERE job = id ORDER BY name) AS steps,
        ARRAY(
          SELECT json_build_object('attempt', attempt, 'at', at, 'worker', errors.worker, 'error', error)
          FROM errors WHERE job = id ORDER BY claim) AS errors,
        ARRAY(SELECT parent FROM edges WHERE child = id ORDER BY parent + 0) AS parents,
        ARRAY(SELECT child FROM edges WHERE parent = id ORDER BY child) AS children
      FROM jobs WHERE id = wanted LIMIT 1
    ) AS whole ORDER BY n));
END $$;

-- Whether a status, queue and task match the `states`, `queues` and `tasks` of a `JobFilter`.
CREATE OR REPLACE FUNCTION passes(filter jsonb, status text, queue text, task text)
RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
  SELECT (filter->'states' ? state_of(status) AND filter->'queues' ? queue AND filter->'tasks' ? task) IS NOT FALSE
$$;

-- The part of a unique name that `uniqueKeys` is compared with, written as in the index `jobs_by_unique_key`.
CREATE OR REPLACE FUNCTION unique_key_of(unique_name text) RETURNS text LANGUAGE sql IMMUTABLE AS $$
  SELECT substr(unique_name, strpos(unique_name, chr(9)) + 1)
$$;

-- Whether a job matches a `JobFilter`, apart from its `ids` and `notes`.
CREATE OR REPLACE FUNCTION job_passes(filter jsonb, job jobs) RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
  SELECT passes(filter, job.status, job.queue, job.task)
    AND (NOT filter ? 'batch' OR job.batch = filter->>'batch')
    AND (NOT filter ? 'keys' OR filter->'keys' ? job.key)
    AND (NOT filter ? 'uniqueKeys' OR filter->'uniqueKeys' ? unique_key_of(job.unique_name))
$$;

-- Whether a filter has a field for `find_by_index`.
CREATE OR REPLACE FUNCTION has_indexed_field(filter jsonb) RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
  SELECT filter ?| '{ids, uniqueKeys, batch, keys, notes}'
$$;

-- The newest jobs that match a filter with `ids`, `uniqueKeys`, a `batch`, `keys` or `notes`. It uses the index
-- for the first of those that the filter has. With several keys or names, it gives up to `max_rows` jobs for each.
CREATE OR REPLACE FUNCTION find_by_index(filter jsonb, before bigint, max_rows bigint)
RETURNS TABLE (job_id bigint, job_status text) LANGUAGE plpgsql STABLE AS $$
DECLARE
  ids bigint[] := ids_of(filter->'ids');
  names text[] := CASE WHEN filter ? 'notes' THEN texts_of(filter->'notes') END;
  wanted_batch text := filter->>'batch';
  rest jsonb := filter - 'ids' - 'notes';
BEGIN
  IF filter ? 'ids' THEN
    RETURN QUERY SELECT id, status FROM jobs
    WHERE id = ANY (ids) AND (id < before AND job_passes(rest, jobs)) IS TRUE
      AND (names IS NULL OR ARRAY(SELECT name FROM notes WHERE job = id) && names);
  ELSIF filter ? 'uniqueKeys' THEN
    rest := rest - 'uniqueKeys';
    RETURN QUERY SELECT DISTINCT found.* FROM unnest(texts_of(filter->'uniqueKeys')) AS wanted, LATERAL (
      SELECT id, status FROM jobs
      WHERE (unique_name IS NULL) IS FALSE AND unique_key_of(unique_name) = wanted
        AND id < before AND job_passes(rest, jobs) IS TRUE
        AND (names IS NULL OR ARRAY(SELECT name FROM notes WHERE job = id) && names)
      ORDER BY id DESC LIMIT max_rows
    ) AS found;
  ELSIF wanted_batch IS NOT NULL THEN
    RETURN QUERY SELECT id, status FROM jobs
    WHERE batch = wanted_batch AND id < before AND job_passes(rest, jobs) IS TRUE
      AND (names IS NULL OR ARRAY(SELECT name FROM notes WHERE job = id) && names)
    ORDER BY id DESC LIMIT max_rows;
  ELSIF filter ? 'keys' THEN
    rest := rest - 'keys';
    RETURN QUERY SELECT DISTINCT found.* FROM unnest(texts_of(filter->'keys')) AS wanted, LATERAL (
      SELECT id, status FROM jobs
      WHERE (key IS NULL) IS FALSE AND key = wanted AND id < before AND job_passes(rest, jobs) IS TRUE
        AND (names IS NULL OR ARRAY(SELECT name FROM notes WHERE job = id) && names)
      ORDER BY id DESC LIMIT max_rows
    ) AS found;
  ELSE
    RETURN QUERY SELECT DISTINCT noted.* FROM unnest(names) AS wanted, LATERAL (
      SELECT job, found.status FROM notes,
        LATERAL (SELECT status FROM jobs WHERE id = job AND passes(rest, status, queue, task) LIMIT 1) AS found
      WHERE name = wanted AND job < before ORDER BY job DESC LIMIT max_rows
    ) AS noted;
  END IF;
END $$;

-- At least the newest `max_rows` jobs of one status, queue and task. Running jobs are in a different index from
-- the others.
CREATE OR REPLACE FUNCTION newest_in_group(wanted text, in_queue text, of_task text, before bigint, max_rows bigint)
RETURNS SETOF bigint LANGUAGE plpgsql STABLE AS $$
BEGIN
  IF wanted = 'running' THEN
    RETURN QUERY SELECT id FROM jobs
    WHERE lease_round IS NOT NULL AND (status = wanted AND queue = in_queue AND task = of_task AND id < before) IS TRUE;
  ELSE
    RETURN QUERY SELECT id FROM jobs
    WHERE (status = 'running') IS FALSE AND status = wanted AND queue = in_queue AND task = of_task AND id < before
    ORDER BY id DESC LIMIT max_rows;
  END IF;
END $$;

-- `Store.list`.
CREATE OR REPLACE FUNCTION list_jobs(filter jsonb, before bigint, max_rows bigint)
RETURNS json LANGUAGE plpgsql STABLE AS $$
BEGIN
  before := coalesce(before, :MAX_ID);
  IF has_indexed_field(filter) THEN
    RETURN to_json(ARRAY(
      SELECT job_id FROM find_by_index(filter, before, max_rows) ORDER BY job_id DESC LIMIT max_rows));
  ELSIF filter = '{}' THEN
    RETURN to_json(ARRAY(SELECT id FROM jobs WHERE id < before ORDER BY id DESC LIMIT max_rows));
  END IF;
  RETURN to_json(ARRAY(
    SELECT id FROM current_counts(), newest_in_group(status, queue, task, before, max_rows) AS id
    WHERE passes(filter, status, queue, task) ORDER BY id DESC LIMIT max_rows));
END $$;

-- `Store.count`, without the states that have no jobs.
CREATE OR REPLACE FUNCTION count_jobs(filter jsonb) RETURNS json LANGUAGE plpgsql STABLE AS $$
BEGIN
  IF has_indexed_field(filter) THEN
    RETURN (SELECT coalesce(json_object_agg(state, total), '{}') FROM (
      SELECT state_of(job_status), count(*) FROM find_by_index(filter, :MAX_ID, NULL) GROUP BY 1
    ) AS totals (state, total));
  END IF;
  RETURN (SELECT coalesce(json_object_agg(state, total), '{}') FROM (
    SELECT state_of(status), sum(count) FROM current_counts() WHERE passes(filter, status, queue, task) GROUP BY 1
  ) AS totals (state, total));
END $$;
