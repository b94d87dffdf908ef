-- The ways in. Each operation of the store is one call, with its arguments and its answer as JSON.
-- `:schema` and the `:CONSTANTS` are filled in when the routines are installed.
--
-- A queue's tables go from empty to huge faster than their statistics, so no plan may depend on those:
--   * the settings of `dispatch` leave the planner index scans and nested loops;
--   * rows are found by `id = ANY (...)` or in a LATERAL subquery, never by a join that it could turn round;
--   * a test written `(...) IS TRUE` is hidden from it, lest it scan a partial index that it thinks is empty;
--   * `width_bucket(id, sorted_ids)` is a binary search for a row's place in the arguments.

-- Runs one operation in the current transaction. Null means that it has to run again with `patient`.
CREATE OR REPLACE FUNCTION dispatch(operation text, args jsonb, test_time bigint, patient boolean)
RETURNS text LANGUAGE plpgsql
SET search_path = :schema, pg_temp
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_hashjoin = off SET enable_mergejoin = off
SET plan_cache_mode = force_generic_plan SET jit = off SET extra_float_digits = 1
AS $$
BEGIN
  PERFORM set_config('jobwarden.test_time', coalesce(test_time::text, ''), true);
  PERFORM tick();
  CASE operation
    WHEN 'exchange' THEN RETURN exchange(args, patient);
    WHEN 'enqueue' THEN RETURN enqueue(args, false);
    WHEN 'enqueueIn' THEN RETURN enqueue(args, true);
    WHEN 'advance' THEN RETURN advance_if_due();
    WHEN 'update' THEN RETURN update_jobs(args, patient);
    WHEN 'cancel' THEN RETURN cancel_jobs(ids_of(args->'ids'), args->>'reason');
    WHEN 'retry' THEN RETURN retry_jobs(args);
    WHEN 'remove' THEN RETURN remove_jobs(ids_of(args));
    WHEN 'prune' THEN RETURN prune(args->>'state', (args->>'age')::numeric, (args->>'cursor')::jsonb);
    WHEN 'outcomes' THEN RETURN read_outcomes(ids_of(args));
    WHEN 'read' THEN RETURN read_jobs(ids_of(args));
    WHEN 'list' THEN RETURN list_jobs(args->'filter', (args->>'before')::bigint, (args->>'limit')::bigint);
    WHEN 'count' THEN RETURN count_jobs(args);
    WHEN 'stats' THEN RETURN read_stats();
    WHEN 'history' THEN RETURN read_history();
    WHEN 'fold' THEN RETURN fold_tallies();
    WHEN 'heartbeat' THEN RETURN heartbeat(args);
    WHEN 'inbox' THEN RETURN read_inbox(args->>'worker', texts_of(args->'done'));
    WHEN 'broadcast' THEN RETURN broadcast(args->'command', args->'workers');
    WHEN 'unregister' THEN RETURN unregister(args->>'worker');
    WHEN 'rescue' THEN RETURN rescue((args->>'steadyFor')::float8);
    WHEN 'workers' THEN RETURN read_workers();
    WHEN 'lock' THEN RETURN take_lock(args);
    WHEN 'unlock' THEN RETURN release_lock(args->>'name', args->>'owner');
    WHEN 'locks' THEN RETURN read_locks(args->'names');
    WHEN 'schedules' THEN RETURN read_schedules(args);
    WHEN 'removeSchedule' THEN RETURN remove_schedule(args->>'name');
    WHEN 'setPaused' THEN RETURN set_paused(args->>'queue', (args->>'paused')::boolean);
    WHEN 'reset' THEN RETURN reset_store(args->>'what');
  END CASE;
END $$;

-- Runs one operation in a transaction of its own. It commits before the answer is sent, so a client
-- that stops reading holds no lock. It waits `patience` milliseconds for a lock, as its client does.
-- Given a `channel`, it then says there that jobs are ready, which saves a worker's wake-up a round trip.
CREATE OR REPLACE PROCEDURE run(
  operation text, args jsonb, test_time bigint, patience integer, channel text, INOUT answer text
) LANGUAGE plpgsql AS $$
DECLARE
  -- Each statement has to see what the last holder of a lock wrote.
  is_too_strict boolean := current_setting('transaction_isolation') <> 'read committed';
BEGIN
  FOR attempt IN 1..2 LOOP
    IF attempt = 2 OR is_too_strict THEN
      ROLLBACK;
      SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
    END IF;
    PERFORM set_config('lock_timeout', patience::text, true);
    answer := :schema.dispatch(operation, args, test_time, attempt = 2);
    EXIT WHEN answer IS NOT NULL;
  END LOOP;
  COMMIT;

  IF channel IS NOT NULL THEN PERFORM pg_notify(channel, 'ready'); END IF;

  -- By chance, since no process can be counted on to live for a hundred calls.
  IF operation IN ('enqueue', 'exchange', 'advance', 'cancel', 'retry', 'remove') AND random() < 0.01 THEN
    COMMIT;
    SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
    -- A fold that a crash undoes is simply done again.
    SET LOCAL synchronous_commit = off;
    PERFORM :schema.dispatch('fold', NULL, test_time, false);
    COMMIT;
  END IF;
END $$;

-- The time of the operation in progress, so that the times that it writes agree.
CREATE OR REPLACE FUNCTION clock() RETURNS bigint LANGUAGE sql STABLE AS $$
  SELECT current_setting('jobwarden.now')::bigint
$$;

-- Sets `clock`: when an operation begins, and after a wait for a lock that may have been long.
CREATE OR REPLACE FUNCTION tick() RETURNS text LANGUAGE sql AS $$
  SELECT set_config('jobwarden.now', coalesce(
    nullif(current_setting('jobwarden.test_time'), ''),
    floor(date_part('epoch', clock_timestamp()) * 1000)::bigint::text), true)
$$;

-- A `Moment` as epoch milliseconds.
CREATE OR REPLACE FUNCTION time_of(moment jsonb, now_ms bigint) RETURNS bigint LANGUAGE sql IMMUTABLE AS $$
  SELECT coalesce((moment->'at')::bigint, now_ms + (moment->'after')::bigint)
$$;

CREATE OR REPLACE FUNCTION ids_of(list jsonb) RETURNS bigint[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
  RETURN ARRAY(SELECT jsonb_array_elements(list)::bigint);
END $$;

CREATE OR REPLACE FUNCTION texts_of(list jsonb) RETURNS text[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
  RETURN ARRAY(SELECT jsonb_array_elements_text(list));
END $$;
