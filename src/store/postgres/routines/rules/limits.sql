-- Rates, holds, and limits on tasks. A rate is named `task:` or `key:` and then the name of its task or key.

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

-- The name of the lock that stands for a hold on a key or a task. See `Hold`.
CREATE OR REPLACE FUNCTION hold_name(scope text, name text) RETURNS text LANGUAGE sql IMMUTABLE AS $$
  SELECT :HOLD_PREFIX || scope || ':' || name
$$;

-- When a key's hold has ended and a job's rate allows a claim again. Null if the job may start now.
CREATE OR REPLACE FUNCTION key_available_at(key_name text, rate_limit bigint, per bigint) RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN greatest(rate_available_at('key:' || key_name, rate_limit, per),
    (SELECT max(expires) FROM locks WHERE name = hold_name('key', key_name) AND expires > clock()));
END $$;

-- The tasks that are on hold. The names of their locks are one range of the index, since `;` follows `:`.
CREATE OR REPLACE FUNCTION task_holds(now_ms bigint) RETURNS TABLE (task text, expires bigint) LANGUAGE sql STABLE AS $$
  SELECT substr(name, length(hold_name('task', '')) + 1), expires FROM locks
  WHERE name > hold_name('task', '') AND name < :HOLD_PREFIX || 'task;' AND expires > now_ms
$$;

-- Applies the `Hold` of a report on this job. The caller holds the graph lock.
CREATE OR REPLACE FUNCTION apply_hold(hold jsonb, task_name text, key_name text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  scope text := hold->>'scope';
BEGIN
  IF scope = 'key' AND key_name IS NULL THEN RETURN; END IF;
  INSERT INTO locks VALUES (
    hold_name(scope, CASE scope WHEN 'key' THEN key_name ELSE task_name END), :HOLD_OWNER,
    clock() + (hold->'duration')::bigint)
  ON CONFLICT (name, owner) DO UPDATE SET expires = greatest(locks.expires, excluded.expires);
  IF scope = 'key' THEN PERFORM delay_admitted(ARRAY[key_name]); END IF;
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
