-- The entry points: start reading here. Each operation of the store is one call of `run`, with its arguments
-- and its answer as JSON. operations/ has a function for each, and rules/ has the logic that they share.
-- install.ts fills in `:schema` and the `:CONSTANTS`.
--
-- A queue's tables go from empty to huge faster than their statistics are updated, so no plan may depend on
-- those:
--   * the settings of `dispatch` allow the planner only index scans and nested loops;
--   * rows are found by `id = ANY (...)` or in a LATERAL subquery, never by a join that the planner could
--     reorder;
--   * a condition written as `(...) IS TRUE` is hidden from the planner, which might otherwise scan a partial
--     index that it believes to be empty;
--   * `width_bucket(id, sorted_ids)` is a binary search for the position of a row in the arguments.

-- Runs one operation in the current transaction. `version` is the schema version that the caller was written
-- for.
-- Returns null if the transaction has to be rolled back and the operation run again with `may_wait`.
CREATE OR REPLACE FUNCTION dispatch(version integer, operation text, args jsonb, test_time bigint, may_wait boolean)
RETURNS text LANGUAGE plpgsql
SET search_path = :schema, pg_temp
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_hashjoin = off SET enable_mergejoin = off
SET enable_indexscan = on SET enable_nestloop = on
SET plan_cache_mode = force_generic_plan SET jit = off SET extra_float_digits = 1
AS $$
DECLARE
  ignored text;
BEGIN
  IF version <> :VERSION THEN PERFORM refuse_version(version); END IF;
  -- The driver sends and reads UTF-8 whatever the session is set to. SQL_ASCII converts nothing.
  IF pg_client_encoding() NOT IN ('UTF8', 'SQL_ASCII') THEN
    RAISE 'the connection has client_encoding %, which would garble text. Leave it at UTF8.', pg_client_encoding();
  END IF;
  -- An assignment is cheaper than PERFORM.
  ignored := set_config('jobwarden.time_source', coalesce(test_time::text, 'server'), true);
  ignored := tick();
  CASE operation
    WHEN 'exchange' THEN RETURN exchange(args, may_wait);
    WHEN 'enqueue' THEN RETURN enqueue(args, false);
    WHEN 'enqueueIn' THEN RETURN enqueue(args, true);
    WHEN 'advance' THEN RETURN advance_if_due();
    WHEN 'takeEndings' THEN RETURN take_endings();
    WHEN 'update' THEN RETURN update_jobs(args, may_wait);
    WHEN 'cancel' THEN RETURN cancel_jobs(ids_of(args->'ids'), args->>'reason');
    WHEN 'retry' THEN RETURN retry_jobs(args);
    WHEN 'remove' THEN RETURN remove_jobs(ids_of(args));
    WHEN 'prune' THEN RETURN prune(args->>'state', (args->>'age')::numeric, (args->>'cursor')::jsonb);
    WHEN 'outcomes' THEN RETURN read_outcomes(ids_of(args->'ids'), (args->'maxBytes')::bigint);
    WHEN 'read' THEN RETURN read_jobs(ids_of(args->'ids'), (args->'maxBytes')::bigint);
    WHEN 'keyHolders' THEN RETURN read_key_holders(args->>'key');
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

-- Runs one operation in a transaction of its own. It commits before the answer is sent, so a client that stops
-- reading holds no lock. It waits for a lock for `lock_wait` milliseconds, which is as long as the client
-- waits.
--
-- With a `channel`, it then sends the hint "ready" there, which wakes a worker one round trip sooner. The hint
-- is the only thing that can fail after the commit, so only a call that is safe to repeat may pass a channel.
CREATE OR REPLACE PROCEDURE run(
  version integer, operation text, args jsonb, test_time bigint, lock_wait integer, channel text, INOUT answer text
) LANGUAGE plpgsql AS $$
DECLARE
  -- Each statement has to see what the last holder of a lock wrote, which needs READ COMMITTED.
  needs_new_transaction boolean := current_setting('transaction_isolation') <> 'read committed';
BEGIN
  -- Folds the tallies on about one call in a hundred. A counter would not do, since a process may exit before
  -- its hundredth call.
  IF operation IN ('enqueue', 'exchange', 'advance', 'cancel', 'retry', 'remove') AND random() < 0.01 THEN
    COMMIT;
    SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
    -- A fold that a crash undoes is simply done again.
    SET LOCAL synchronous_commit = off;
    PERFORM :schema.dispatch(version, 'fold', NULL, test_time, false);
    COMMIT;
    needs_new_transaction := true;
  END IF;

  FOR attempt IN 1..2 LOOP
    IF attempt = 2 OR needs_new_transaction THEN
      ROLLBACK;
      SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
    END IF;
    PERFORM set_config('lock_timeout', lock_wait::text, true);
    answer := :schema.dispatch(version, operation, args, test_time, attempt = 2);
    EXIT WHEN answer IS NOT NULL;
  END LOOP;
  IF octet_length(answer) > :MAX_MESSAGE_BYTES THEN PERFORM :schema.refuse_answer(octet_length(answer)); END IF;
  COMMIT;

  IF channel IS NOT NULL THEN PERFORM pg_notify(channel, 'ready'); END IF;
END $$;

-- Enqueues in the caller's own transaction. Only the server knows when that commits, so with `notifies` the hint
-- is sent inside it. The hint is skipped if the server's notification queue is filling up, since a full queue
-- would make the commit fail.
CREATE OR REPLACE FUNCTION enqueue_in_transaction(version integer, args jsonb, test_time bigint, notifies boolean)
RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  answer text := :schema.dispatch(version, 'enqueueIn', args, test_time, false);
BEGIN
  IF notifies THEN
    IF pg_notification_queue_usage() < 0.5 THEN PERFORM pg_notify(:SCHEMA_NAME, 'ready'); END IF;
  END IF;
  RETURN answer;
END $$;

-- Raises the error for an answer that is too large. The driver would crash the process on an answer that is
-- longer than a JavaScript string can be.
CREATE OR REPLACE FUNCTION refuse_answer(bytes bigint) RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
  RAISE program_limit_exceeded USING MESSAGE = format(
    'the answer would have %s MB, and the most is %s MB', bytes / 1000000, :MAX_MESSAGE_BYTES / 1000000);
END $$;

-- A JSON list of ids as an array.
CREATE OR REPLACE FUNCTION ids_of(list jsonb) RETURNS bigint[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
  RETURN ARRAY(SELECT jsonb_array_elements(list)::bigint);
END $$;

-- A JSON list of strings as an array.
CREATE OR REPLACE FUNCTION texts_of(list jsonb) RETURNS text[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
  RETURN ARRAY(SELECT jsonb_array_elements_text(list));
END $$;
