-- Rates, and limits on tasks. A rate is named `task:` or `key:` and then the name of its task or key.

-- How many claims a rate with this `per` still counts, and when the first of them stops counting.
CREATE OR REPLACE FUNCTION rate_usage(rate text, per bigint, now_ms bigint)
RETURNS TABLE (used bigint, available_at bigint) LANGUAGE sql STABLE AS $$
  SELECT coalesce(sum(count), 0), min(least(lapses, at + per)) FROM rates
  WHERE name = rate AND lapses > now_ms AND at + per > now_ms
$$;

-- When an exhausted rate allows a claim again. Null if it allows one now, or if there is no limit.
CREATE OR REPLACE FUNCTION rate_available_at(rate text, rate_limit bigint, per bigint) RETURNS bigint
LANGUAGE plpgsql STABLE STRICT AS $$
DECLARE
  now_ms bigint := clock();
BEGIN
  RETURN (SELECT available_at FROM rate_usage(rate, per, now_ms) WHERE used >= rate_limit);
END $$;

-- Removes one claim made at `claimed_at` from a rate's count. If another call has locked that row, this does
-- not wait, and the rate stays a little stricter than necessary.
CREATE OR REPLACE FUNCTION uncount_claim(rate text, claimed_at bigint) RETURNS void LANGUAGE plpgsql STRICT AS $$
DECLARE
  now_ms bigint := clock();
  counted record;
BEGIN
  SELECT ctid, count INTO counted FROM rates WHERE name = rate AND lapses > now_ms AND at = claimed_at
  ORDER BY serial LIMIT 1 FOR UPDATE SKIP LOCKED;
  IF counted.count > 1 THEN UPDATE rates SET count = count - 1 WHERE ctid = counted.ctid;
  ELSIF FOUND THEN DELETE FROM rates WHERE ctid = counted.ctid;
  END IF;
END $$;

-- How many jobs of a task may be claimed, given its `most`, `concurrency` and `rate`. The task stays
-- locked until the commit.
CREATE OR REPLACE FUNCTION task_allowance(task_name text, limits jsonb) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
  allowed bigint := limits->'most';
  now_ms bigint;
BEGIN
  IF allowed = 0 THEN RETURN 0; END IF;
  PERFORM take_advisory_lock('task', task_name);
  IF limits ? 'concurrency' THEN
    allowed := least(allowed, (limits->'concurrency')::bigint
      - (SELECT count(*) FROM jobs WHERE lease_round IS NOT NULL AND task = task_name)
      - (SELECT count(*) FROM detached_leases WHERE task = task_name));
  END IF;
  IF limits ? 'rate' THEN
    now_ms := clock();
    SELECT least(allowed, (limits->'rate'->'limit')::bigint - used) INTO allowed
    FROM rate_usage('task:' || task_name, (limits->'rate'->'per')::bigint, now_ms);
  END IF;
  RETURN greatest(allowed, 0);
END $$;
