-- Parents and children. A job that is marked `has_children` ends only under the graph lock.

-- What a parent in this status means for its children: see `Verdict`. Null for a parent that is not stored.
CREATE OR REPLACE FUNCTION to_verdict(status text) RETURNS text LANGUAGE sql IMMUTABLE AS $$
  SELECT CASE WHEN status IN ('failed', 'cancelled') THEN 'bad' WHEN status = 'finished' THEN 'good'
    WHEN status IS NOT NULL THEN 'open' END
$$;

-- The refusal for the first of these parents that does not exist.
CREATE OR REPLACE FUNCTION unknown_parent(parents bigint[]) RETURNS json LANGUAGE plpgsql AS $$
BEGIN
  RETURN (
    SELECT json_build_object('refused', 'unknown-parent', 'id', parent) FROM unnest(parents) AS parent
    WHERE (SELECT id FROM jobs WHERE id = parent) IS NULL LIMIT 1);
END $$;

-- Whether any of `parents` is this job or descends from it.
CREATE OR REPLACE FUNCTION would_cycle(job_id bigint, parents bigint[]) RETURNS boolean LANGUAGE sql AS $$
  WITH RECURSIVE below (id) AS (
    SELECT job_id
    UNION SELECT child FROM below, LATERAL (SELECT child FROM edges WHERE parent = below.id OFFSET 0) AS edge
  )
  SELECT EXISTS (SELECT id FROM below INTERSECT SELECT unnest(parents))
$$;

-- Sets the verdicts on the new edges of these blocked jobs, counts their parents, and places the jobs that need
-- not stay blocked. A parent that ends at the same moment is not missed:
--   1. setting its `has_children` waits for any report that has locked it;
--   2. the next statement sees what that report wrote;
--   3. any later report sees `has_children`.
-- A parent that was deleted after the edge was written counts as failed, unless it had finished when the edge
-- was written.
CREATE OR REPLACE FUNCTION adopt(ids bigint[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  UPDATE jobs SET has_children = true
  WHERE id = ANY (ARRAY(SELECT parent FROM edges WHERE child = ANY (ids))) AND NOT has_children;
  UPDATE edges SET verdict = coalesce(
    (SELECT to_verdict(status) FROM jobs WHERE id = parent), nullif(verdict, 'open'), 'bad')
  WHERE child = ANY (ids)
    AND verdict IS DISTINCT FROM (SELECT to_verdict(status) FROM jobs WHERE id = parent);
  UPDATE jobs SET (open_parents, bad_parents) = (
    SELECT count(*) FILTER (WHERE verdict = 'open'), count(*) FILTER (WHERE verdict = 'bad')
    FROM edges WHERE child = id)
  WHERE id = ANY (ids);
  -- Transition: enqueue, retry
  PERFORM place_jobs(ARRAY(
    SELECT id FROM jobs WHERE id = ANY (ids) AND status = 'blocked' AND (open_parents = 0 OR bad_parents > 0)));
END $$;

-- Puts the new verdict of these parents on the agenda, for `advance` to pass to their children. It replaces an
-- earlier verdict that has reached only some of them.
CREATE OR REPLACE FUNCTION propagate_verdict_later(parents bigint[], new_verdict text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF parents IS NULL THEN RETURN; END IF;
  DELETE FROM agenda WHERE job = ANY (parents) AND (kind = 'children') IS TRUE;
  INSERT INTO agenda (kind, job, detail) SELECT 'children', unnest(parents), to_jsonb(new_verdict);
END $$;

-- Updates the status of children whose counts of open and bad parents have just changed.
CREATE OR REPLACE FUNCTION apply_parent_changes(ids bigint[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  to_reopen bigint[] := '{}';
  child record;
BEGIN
  -- Transition: retryWithParent
  FOR child IN
    SELECT id, unique_name FROM jobs WHERE id = ANY (ids) AND failure = 'PARENT_FAILED' AND bad_parents = 0
  LOOP
    IF child.unique_name IS NULL THEN
      to_reopen := to_reopen || child.id;
    ELSIF try_lock_name(child.unique_name) AND newest_with(child.unique_name) IS NULL THEN
      -- Reopened immediately, so that the next child with this name finds it as a duplicate.
      PERFORM reopen(ARRAY[child.id]);
    END IF;
  END LOOP;
  PERFORM reopen(to_reopen);
  -- Transition: parentChanged, retryWithParent
  PERFORM place_jobs(ARRAY(
    SELECT id FROM jobs WHERE id = ANY (ids) AND is_unstarted(jobs)
      AND ((bad_parents > 0 AND NOT lax) OR (status = 'blocked') <> (open_parents > 0))));
END $$;

-- Passes the verdicts on the agenda to at most `budget` children, and returns how many edges it handled. A
-- child is written once for all its parents in the step, so a job with many parents takes linear time.
CREATE OR REPLACE FUNCTION propagate_verdicts_step(budget integer) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
  done integer := 0;
  item record;
  edge record;
  edge_count integer;
  ids bigint[] := '{}';
  open_changes integer[] := '{}';
  bad_changes integer[] := '{}';
BEGIN
  FOR item IN
    SELECT ctid, job, after, detail #>> '{}' AS new_verdict FROM agenda WHERE kind = 'children'
    ORDER BY serial LIMIT budget
  LOOP
    edge_count := 0;
    FOR edge IN
      SELECT ctid, child, verdict FROM edges WHERE parent = item.job AND child > item.after
      ORDER BY child LIMIT budget - done
    LOOP
      UPDATE edges SET verdict = item.new_verdict WHERE ctid = edge.ctid;
      ids := ids || edge.child;
      open_changes := open_changes || ((item.new_verdict = 'open')::integer - (edge.verdict = 'open')::integer);
      bad_changes := bad_changes || ((item.new_verdict = 'bad')::integer - (edge.verdict = 'bad')::integer);
      edge_count := edge_count + 1;
    END LOOP;
    IF edge_count = budget - done THEN UPDATE agenda SET after = ids[cardinality(ids)] WHERE ctid = item.ctid;
    ELSE DELETE FROM agenda WHERE ctid = item.ctid;
    END IF;
    done := done + greatest(edge_count, 1);
    EXIT WHEN done >= budget;
  END LOOP;
  IF cardinality(ids) = 0 THEN RETURN done; END IF;

  SELECT array_agg(id ORDER BY id), array_agg(open ORDER BY id), array_agg(bad ORDER BY id)
  INTO ids, open_changes, bad_changes
  FROM (
    SELECT id, sum(open), sum(bad) FROM unnest(ids, open_changes, bad_changes) AS change (id, open, bad) GROUP BY id
  ) AS total (id, open, bad);
  UPDATE jobs SET open_parents = open_parents + open_changes[width_bucket(id, ids)],
    bad_parents = bad_parents + bad_changes[width_bucket(id, ids)]
  WHERE id = ANY (ids);
  PERFORM apply_parent_changes(ids);
  RETURN done;
END $$;
