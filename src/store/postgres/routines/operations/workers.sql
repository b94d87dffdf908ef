-- Workers and their commands.

-- The leases of a worker that, according to its `Heartbeat`, never reached it.
CREATE OR REPLACE FUNCTION undelivered_leases(args jsonb)
RETURNS TABLE (id bigint, claim integer, is_running boolean) LANGUAGE sql STABLE AS $$
  SELECT id, claim, is_running FROM leases_of(args->>'id')
  WHERE round <= (args->'round')::bigint AND (id, claim) NOT IN (
    SELECT id, claim FROM jsonb_to_recordset(args->'holding') AS held (id bigint, claim integer))
$$;

-- `Store.heartbeat`. Returns how many leases it ended. If the graph lock stays busy, it leaves those leases for
-- the next heartbeat, because a late heartbeat would make the worker count as lost.
CREATE OR REPLACE FUNCTION heartbeat(args jsonb) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  ids bigint[];
  lease record;
  ended integer := 0;
BEGIN
  INSERT INTO workers (id, host, pid, status, missing_after, started, last_heartbeat)
  VALUES (args->>'id', args->>'host', (args->'pid')::bigint, args->>'status',
    (args->'missingAfter')::float8, now_ms, now_ms)
  ON CONFLICT (id) DO UPDATE SET host = excluded.host, pid = excluded.pid, status = excluded.status,
    missing_after = excluded.missing_after, last_heartbeat = now_ms;
  ids := ARRAY(SELECT id FROM undelivered_leases(args));
  IF cardinality(ids) = 0 THEN RETURN 0; END IF;
  IF NOT try_graph_lock_briefly() THEN RETURN 0; END IF;
  PERFORM lock_jobs(ids);
  -- Reads the leases again, since some may have ended during the wait.
  FOR lease IN SELECT * FROM undelivered_leases(args) WHERE id = ANY (ids) ORDER BY id, claim LOOP
    -- Transition: unclaim
    IF lease.is_running THEN PERFORM release_job(lease.id, 'unstarted');
    ELSE PERFORM end_stale_lease(lease.id, lease.claim);
    END IF;
    ended := ended + 1;
  END LOOP;
  RETURN ended;
END $$;

-- `Store.inbox`.
CREATE OR REPLACE FUNCTION read_inbox(recipient text, done text[]) RETURNS json LANGUAGE plpgsql AS $$
BEGIN
  DELETE FROM commands WHERE worker = recipient AND id = ANY (done);
  RETURN json_build_object(
    'commands', ARRAY(
      SELECT json_build_object('id', id, 'body', body) FROM commands WHERE worker = recipient ORDER BY serial),
    'running', ARRAY(
      SELECT json_build_object('id', id, 'claim', claim) FROM leases_of(recipient) WHERE is_running ORDER BY id));
END $$;

-- `Store.broadcast`.
CREATE OR REPLACE FUNCTION broadcast(command jsonb, receivers jsonb) RETURNS bigint LANGUAGE sql AS $$
  WITH sent AS (
    INSERT INTO commands (worker, id, body)
    SELECT id, command->>'id', command->>'body' FROM workers WHERE receivers = 'null' OR receivers ? id
    RETURNING 1
  )
  SELECT count(*) FROM sent
$$;

-- Removes workers and ends their leases. The caller has locked the workers. Returns how many jobs were running.
CREATE OR REPLACE FUNCTION remove_workers(worker_ids text[], are_lost boolean) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
  lease record;
  has_too_many_losses boolean := false;
  running integer := 0;
BEGIN
  PERFORM lock_jobs(ARRAY(SELECT id FROM unnest(worker_ids) AS holder, leases_of(holder)));
  FOR lease IN SELECT id, claim, is_running FROM unnest(worker_ids) AS holder, leases_of(holder) ORDER BY id, claim LOOP
    IF NOT lease.is_running THEN
      PERFORM end_stale_lease(lease.id, lease.claim);
      CONTINUE;
    END IF;
    running := running + 1;
    IF are_lost THEN
      UPDATE jobs SET losses = losses + 1 WHERE id = lease.id RETURNING losses > max_losses INTO has_too_many_losses;
    END IF;
    -- Transition: failWorkerLost
    IF has_too_many_losses THEN PERFORM end_jobs(ARRAY[lease.id], 'failed', NULL, 'WORKER_LOST');
    -- Transition: rescue, interrupt
    ELSE PERFORM release_job(lease.id, 'interrupted');
    END IF;
  END LOOP;
  DELETE FROM workers WHERE id = ANY (worker_ids);
  DELETE FROM commands WHERE worker = ANY (worker_ids);
  RETURN running;
END $$;

-- `Store.unregister`. Returns how many jobs were running.
CREATE OR REPLACE FUNCTION unregister(worker_id text) RETURNS integer LANGUAGE plpgsql AS $$
BEGIN
  PERFORM pg_advisory_xact_lock(lock_id('worker', worker_id));
  -- Locks the worker's row before the graph lock, in the same order as a heartbeat.
  PERFORM FROM workers WHERE id = worker_id FOR UPDATE;
  PERFORM take_graph_lock();
  RETURN remove_workers(ARRAY[worker_id], false);
END $$;

-- `Store.rescue`. A worker that is in the middle of a heartbeat or a claim is left for the next time.
CREATE OR REPLACE FUNCTION rescue(steady_for float8) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  lost text[] := ARRAY(
    SELECT id FROM workers WHERE missing_after <= steady_for AND now_ms - last_heartbeat > missing_after);
BEGIN
  IF cardinality(lost) = 0 THEN RETURN '{"workers": 0, "jobs": 0}'; END IF;
  PERFORM take_graph_lock();
  lost := ARRAY(
    SELECT id FROM workers WHERE id = ANY (lost) AND now_ms - last_heartbeat > missing_after FOR UPDATE SKIP LOCKED);
  lost := ARRAY(SELECT id FROM unnest(lost) AS id WHERE pg_try_advisory_xact_lock(lock_id('worker', id)));
  RETURN json_build_object('workers', cardinality(lost), 'jobs', remove_workers(lost, true));
END $$;

-- `Store.workers`.
CREATE OR REPLACE FUNCTION read_workers() RETURNS json LANGUAGE sql AS $$
  SELECT coalesce(json_agg(worker ORDER BY serial DESC), '[]') FROM (
    SELECT id, serial, host, pid, status, missing_after AS "missingAfter", started, last_heartbeat AS "lastHeartbeat",
      ARRAY(SELECT lease.id FROM leases_of(workers.id) AS lease WHERE is_running ORDER BY 1) AS jobs
    FROM workers
  ) AS worker
$$;
