-- `Store.advance`: the work that follows from time passing and from other operations. Each `_step` function
-- handles at most about `budget` jobs, and returns how many it handled. The `agenda` table is the list of work
-- that other operations have deferred to here.

-- `due` is when `advance` next has work: 0 if the agenda has some, and null if no job is delayed or can expire.
-- `has_endings` is true or null. It is read here because a separate statement would slow every exchange.
-- ORDER BY forces each subquery to use its index. An index scan marks dead entries, so later scans skip them.
CREATE OR REPLACE FUNCTION pending_work(OUT due bigint, OUT has_endings boolean) LANGUAGE plpgsql AS $$
BEGIN
  SELECT least(
      (SELECT 0 FROM agenda ORDER BY kind, serial LIMIT 1),
      (SELECT run_at FROM jobs WHERE status = 'delayed' ORDER BY run_at LIMIT 1),
      (SELECT expires FROM jobs WHERE expires IS NOT NULL AND started IS NULL AND finished IS NULL
       ORDER BY expires LIMIT 1)),
    (SELECT true FROM job_endings ORDER BY lapses LIMIT 1)
  INTO due, has_endings;
END $$;

-- Does the work that was deferred by a caller without the graph lock: a user's transaction, or a claim.
CREATE OR REPLACE FUNCTION deferred_work_step(budget integer) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
  done integer := 0;
  item record;
BEGIN
  FOR item IN
    SELECT ctid, kind, job, detail FROM agenda WHERE kind IN ('admit', 'adopt', 'amend')
    ORDER BY kind, serial LIMIT budget
  LOOP
    DELETE FROM agenda WHERE ctid = item.ctid;
    CASE item.kind
      WHEN 'admit' THEN PERFORM admit(texts_of(item.detail));
      WHEN 'adopt' THEN PERFORM adopt(ids_of(item.detail));
      WHEN 'amend' THEN PERFORM amend_after_commit(item.job, item.detail);
    END CASE;
    done := done + CASE item.kind WHEN 'amend' THEN 1 ELSE jsonb_array_length(item.detail) END;
    EXIT WHEN done >= budget;
  END LOOP;
  RETURN done;
END $$;

-- Fails overdue jobs. Those with a key go one by one, since each can let its key admit the next.
CREATE OR REPLACE FUNCTION expire_step(budget integer) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  plain bigint[];
  keyed bigint[];
BEGIN
  SELECT coalesce(array_agg(id) FILTER (WHERE key IS NULL), '{}'),
    coalesce(array_agg(id) FILTER (WHERE key IS NOT NULL), '{}')
  INTO plain, keyed
  FROM (
    SELECT id, key FROM jobs WHERE expires <= now_ms AND started IS NULL AND finished IS NULL
    ORDER BY expires, id LIMIT budget FOR NO KEY UPDATE
  ) AS overdue;
  -- Transition: expire
  PERFORM end_jobs(plain, 'failed', NULL, 'EXPIRED');
  PERFORM end_jobs(ARRAY[id], 'failed', NULL, 'EXPIRED') FROM unnest(keyed) AS id;
  RETURN cardinality(plain) + cardinality(keyed);
END $$;

-- Ends the delays that are over. Jobs with a key go one by one, so that they get their turns in order.
CREATE OR REPLACE FUNCTION end_delays_step(budget integer) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  plain bigint[];
  keyed bigint[];
BEGIN
  SELECT coalesce(array_agg(id) FILTER (WHERE key IS NULL), '{}'),
    coalesce(array_agg(id ORDER BY run_at, id) FILTER (WHERE key IS NOT NULL), '{}')
  INTO plain, keyed
  FROM (
    SELECT id, key, run_at FROM jobs WHERE status = 'delayed' AND run_at <= now_ms
    ORDER BY run_at, id LIMIT budget FOR NO KEY UPDATE
  ) AS due;
  -- Transition: endDelay
  PERFORM place_jobs(plain);
  PERFORM place_jobs(ARRAY[id]) FROM unnest(keyed) AS id;
  RETURN cardinality(plain) + cardinality(keyed);
END $$;

-- Cancels the unfinished jobs whose maker has been cancelled, for one maker.
CREATE OR REPLACE FUNCTION cancel_made_step(budget integer) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
  item record;
  ids bigint[];
BEGIN
  SELECT ctid, job, detail INTO item FROM agenda WHERE kind = 'made' ORDER BY serial LIMIT 1;
  IF NOT FOUND THEN RETURN 0; END IF;
  ids := ARRAY(SELECT id FROM jobs WHERE maker = item.job AND finished IS NULL LIMIT budget FOR NO KEY UPDATE);
  IF cardinality(ids) < budget THEN DELETE FROM agenda WHERE ctid = item.ctid; END IF;
  -- Transition: cancelWithMaker
  PERFORM end_jobs(ids, 'cancelled', item.detail->>'reason');
  PERFORM record_endings(ids);
  RETURN greatest(cardinality(ids), 1);
END $$;

-- One step of `Store.advance`. The caller holds the graph lock. Returns whether there may be more to do.
CREATE OR REPLACE FUNCTION advance() RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
  budget integer := :STEP;
  done integer;
BEGIN
  WHILE budget > 0 LOOP
    done := deferred_work_step(budget);
    IF done = 0 THEN done := expire_step(budget); END IF;
    IF done = 0 THEN done := end_delays_step(budget); END IF;
    IF done = 0 THEN done := cancel_made_step(budget); END IF;
    IF done = 0 THEN done := propagate_verdicts_step(budget); END IF;
    IF done = 0 THEN RETURN false; END IF;
    -- Each pass costs about as much as ten jobs. That matters in a long chain of jobs, where a pass handles
    -- one.
    budget := budget - greatest(done, 10);
  END LOOP;
  RETURN true;
END $$;

-- `Store.advance`.
CREATE OR REPLACE FUNCTION advance_if_due() RETURNS json LANGUAGE plpgsql AS $$
BEGIN
  IF ((pending_work()).due <= clock()) IS NOT TRUE THEN RETURN '{"more": false, "affectsOthers": false}'; END IF;
  PERFORM take_graph_lock();
  RETURN json_build_object('more', advance(), 'affectsOthers', true);
END $$;
