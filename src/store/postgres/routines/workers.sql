-- Workers, their leases and their commands.

CREATE OR REPLACE FUNCTION leases_of(holder text)
RETURNS TABLE (id bigint, claim integer, round bigint, is_running boolean) LANGUAGE sql STABLE AS $$
  SELECT id, claims, lease_round, status = 'running' FROM jobs WHERE worker = holder AND lease_round IS NOT NULL
  OFFSET 0
$$;

-- The leases that a `Heartbeat` shows never to have reached its worker.
CREATE OR REPLACE FUNCTION strays_of(beat jsonb) RETURNS bigint[] LANGUAGE plpgsql AS $$
BEGIN
  RETURN ARRAY(
    SELECT id FROM (
      SELECT id, claim FROM leases_of(beat->>'id') WHERE round <= (beat->'round')::bigint
      EXCEPT SELECT id, claim FROM jsonb_to_recordset(beat->'holding') AS held (id bigint, claim integer)
    ) AS stray ORDER BY id);
END $$;

-- `Store.heartbeat`. Returns how many leases it ended.
CREATE OR REPLACE FUNCTION heartbeat(beat jsonb) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  strays bigint[];
BEGIN
  INSERT INTO workers (id, host, pid, status, missing_after, started, last_heartbeat)
  VALUES (beat->>'id', beat->>'host', (beat->'pid')::bigint, beat->>'status', (beat->'missingAfter')::float8, now_ms, now_ms)
  ON CONFLICT (id) DO UPDATE SET host = excluded.host, pid = excluded.pid, status = excluded.status,
    missing_after = excluded.missing_after, last_heartbeat = now_ms;
  strays := strays_of(beat);
  IF cardinality(strays) = 0 THEN RETURN 0; END IF;
  PERFORM take_baton();
  PERFORM lock_jobs(strays);
  -- Some may have moved on during the wait.
  strays := ARRAY(SELECT unnest(strays) INTERSECT SELECT unnest(strays_of(beat)) ORDER BY 1);
  PERFORM release_job(id, 0) FROM unnest(strays) AS id;
  RETURN cardinality(strays);
END $$;

-- `Store.inbox`.
CREATE OR REPLACE FUNCTION read_inbox(reader text, done text[]) RETURNS json LANGUAGE plpgsql AS $$
BEGIN
  DELETE FROM commands WHERE worker = reader AND id = ANY (done);
  RETURN json_build_object(
    'commands', ARRAY(SELECT json_build_object('id', id, 'body', body) FROM commands WHERE worker = reader ORDER BY serial),
    'running', ARRAY(SELECT json_build_object('id', id, 'claim', claim) FROM leases_of(reader) WHERE is_running ORDER BY id));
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

-- Removes locked workers and ends their leases. Returns how many jobs were running.
CREATE OR REPLACE FUNCTION dismiss(holders text[], are_lost boolean) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
  job record;
  running integer := 0;
BEGIN
  FOR job IN
    SELECT id, status, losses, max_losses FROM jobs WHERE worker = ANY (holders) AND lease_round IS NOT NULL
    ORDER BY id + 0 FOR NO KEY UPDATE
  LOOP
    running := running + (job.status = 'running')::integer;
    IF are_lost AND job.status = 'running' THEN
      UPDATE jobs SET losses = losses + 1 WHERE id = job.id;
      IF job.losses >= job.max_losses THEN
        PERFORM end_jobs(ARRAY[job.id], 'failed', NULL, 'WORKER_LOST');
        CONTINUE;
      END IF;
    END IF;
    PERFORM release_job(job.id, 0);
  END LOOP;
  DELETE FROM workers WHERE id = ANY (holders);
  DELETE FROM commands WHERE worker = ANY (holders);
  RETURN running;
END $$;

-- `Store.unregister`. Returns how many jobs were running.
CREATE OR REPLACE FUNCTION unregister(leaver text) RETURNS integer LANGUAGE plpgsql AS $$
BEGIN
  PERFORM pg_advisory_xact_lock(lock_id('worker', leaver));
  -- Before the baton, as a heartbeat does.
  PERFORM FROM workers WHERE id = leaver FOR UPDATE;
  PERFORM take_baton();
  RETURN dismiss(ARRAY[leaver], false);
END $$;

-- `Store.rescue`. A worker that is in the middle of a heartbeat or a claim is left for the next time.
CREATE OR REPLACE FUNCTION rescue(steady_for float8) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  lost text[] := ARRAY(
    SELECT id FROM workers WHERE missing_after <= steady_for AND now_ms - last_heartbeat > missing_after);
BEGIN
  IF cardinality(lost) = 0 THEN RETURN '{"workers": 0, "jobs": 0}'; END IF;
  PERFORM take_baton();
  lost := ARRAY(
    SELECT id FROM workers WHERE id = ANY (lost) AND now_ms - last_heartbeat > missing_after FOR UPDATE SKIP LOCKED);
  lost := ARRAY(SELECT id FROM unnest(lost) AS id WHERE pg_try_advisory_xact_lock(lock_id('worker', id)));
  RETURN json_build_object('workers', cardinality(lost), 'jobs', dismiss(lost, true));
END $$;

-- `Store.workers`.
CREATE OR REPLACE FUNCTION read_workers() RETURNS json LANGUAGE sql AS $$
  SELECT coalesce(json_agg(worker ORDER BY serial DESC), '[]') FROM (
    SELECT id, serial, host, pid, status, missing_after AS "missingAfter", started, last_heartbeat AS "lastHeartbeat",
      ARRAY(SELECT lease.id FROM leases_of(workers.id) AS lease WHERE is_running ORDER BY 1) AS jobs
    FROM workers
  ) AS worker
$$;
