-- Keys, and limits on tasks. A key has no row of its own: its state is that of the jobs that have it.

-- How many claims a rate still counts, and when the first of them lapses.
CREATE OR REPLACE FUNCTION rate_usage(rate text, now_ms bigint)
RETURNS TABLE (used bigint, reopens bigint) LANGUAGE sql STABLE AS $$
  SELECT coalesce(sum(count), 0), min(lapses) FROM rates WHERE name = rate AND lapses > now_ms
$$;

-- Lets each key admit its next job, if it may. It needs the baton, and is harmless to repeat.
CREATE OR REPLACE FUNCTION admit(keys text[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  ids bigint[];
  opens bigint[];
BEGIN
  IF coalesce(cardinality(keys), 0) = 0 THEN RETURN; END IF;
  SELECT array_agg(head.id ORDER BY head.id),
    array_agg(CASE WHEN head.key_limit IS NOT NULL THEN
      (SELECT reopens FROM rate_usage('key:' || lane, now_ms) WHERE used >= head.key_limit)
    END ORDER BY head.id)
  INTO ids, opens
  FROM (SELECT DISTINCT unnest(keys)) AS lanes (lane),
    LATERAL (
      SELECT id, holds, key_concurrency, key_limit FROM jobs WHERE status = 'parked' AND key = lane
      ORDER BY turn LIMIT 1
    ) AS head
  WHERE (
    SELECT bool_or(holder.admitted) IS NOT TRUE AND (head.holds OR count(*) < head.key_concurrency)
    FROM jobs AS holder WHERE holder.holds AND holder.key = lane);
  IF ids IS NULL THEN RETURN; END IF;
  UPDATE jobs SET holds = true, admitted = true,
    status = CASE WHEN opens[width_bucket(id, ids)] IS NULL THEN 'ready' ELSE 'delayed' END,
    run_at = coalesce(opens[width_bucket(id, ids)], run_at)
  WHERE id = ANY (ids);
END $$;

-- Leaves `admit` to the next holder of the baton.
CREATE OR REPLACE FUNCTION admit_later(keys text[]) RETURNS void LANGUAGE sql AS $$
  INSERT INTO agenda (kind, detail) VALUES ('admit', to_jsonb(keys))
$$;

-- How many jobs of a `ClaimableTask` may be claimed from these queues (null: any). A task with a limit
-- stays locked until the commit, unless it has nothing ready: then its limit costs other work nothing.
CREATE OR REPLACE FUNCTION allowance(wanted jsonb, queues text[]) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
  task_name text := wanted->>'name';
  allowed bigint := wanted->'most';
  now_ms bigint;
BEGIN
  IF NOT wanted ?| '{concurrency, rate}' OR allowed = 0 THEN RETURN allowed; END IF;
  IF queues IS NOT NULL THEN
    PERFORM FROM unnest(queues) AS line,
      LATERAL (SELECT FROM jobs WHERE status = 'ready' AND queue = line AND task = task_name LIMIT 1) AS head;
    IF NOT FOUND THEN RETURN 0; END IF;
  END IF;
  PERFORM wait_for('task', task_name);
  IF wanted ? 'concurrency' THEN
    SELECT least(allowed, (wanted->'concurrency')::bigint - count(*)) INTO allowed
    FROM jobs WHERE lease_round IS NOT NULL AND task = task_name;
  END IF;
  IF wanted ? 'rate' THEN
    now_ms := clock();
    SELECT least(allowed, (wanted->'rate'->'limit')::bigint - used) INTO allowed
    FROM rate_usage('task:' || task_name, now_ms);
  END IF;
  RETURN greatest(allowed, 0);
END $$;

-- Counts the claims of a task against its rate. Returns when that reopens, if it is now used up.
CREATE OR REPLACE FUNCTION spend_rate(wanted jsonb, claimed bigint) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  rate text := 'task:' || (wanted->>'name');
BEGIN
  IF claimed > 0 THEN
    INSERT INTO rates (name, lapses, count) VALUES (rate, now_ms + (wanted->'rate'->'per')::bigint, claimed);
  END IF;
  RETURN (SELECT reopens FROM rate_usage(rate, now_ms) WHERE used >= (wanted->'rate'->'limit')::bigint);
END $$;
