-- Named locks, schedules and paused queues.

-- `Store.lock`. Takers of one name go one at a time, so that the count is exact.
CREATE OR REPLACE FUNCTION take_lock(args jsonb) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  wanted text := args->>'name';
  taker text := args->>'owner';
  duration bigint := args->'duration';
  now_ms bigint;
BEGIN
  PERFORM wait_for('lock', wanted);
  now_ms := clock();
  IF (
    SELECT bool_or(owner = taker) IS NOT TRUE AND count(*) >= (args->'limit')::bigint
    FROM locks WHERE name = wanted AND expires > now_ms
  ) THEN RETURN 'false'; END IF;
  IF duration > 0 THEN
    DELETE FROM locks WHERE ctid = ANY (ARRAY(
      SELECT ctid FROM locks WHERE name = wanted AND expires <= now_ms FOR UPDATE SKIP LOCKED));
    INSERT INTO locks VALUES (wanted, taker, now_ms + duration)
    ON CONFLICT (name, owner) DO UPDATE SET expires = excluded.expires;
  END IF;
  RETURN 'true';
END $$;

-- `Store.unlock`. It goes in turn with takers, lest a renewal bring back the hold that it removed.
CREATE OR REPLACE FUNCTION release_lock(wanted text, holder text) RETURNS bigint LANGUAGE sql AS $$
  SELECT wait_for('lock', wanted);
  WITH released AS (
    DELETE FROM locks WHERE name = wanted AND owner = coalesce(holder, owner) AND expires > clock() RETURNING 1
  )
  SELECT count(*) FROM released
$$;

-- `Store.locks`.
CREATE OR REPLACE FUNCTION read_locks(names jsonb) RETURNS json LANGUAGE sql AS $$
  SELECT coalesce(json_agg(locks), '[]') FROM locks
  WHERE expires > clock() AND (names = 'null' OR names ? name)
$$;

CREATE OR REPLACE FUNCTION write_schedule(schedule jsonb) RETURNS void LANGUAGE sql AS $$
  INSERT INTO schedules VALUES (schedule->>'name', schedule->>'version', schedule->>'definition',
    (schedule->>'nextRun')::numeric, (schedule->>'lastRun')::numeric)
  ON CONFLICT (name) DO UPDATE SET version = excluded.version, definition = excluded.definition,
    next_run = excluded.next_run, last_run = excluded.last_run
$$;

-- `Store.schedules`.
CREATE OR REPLACE FUNCTION read_schedules(which jsonb) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
BEGIN
  RETURN json_build_object('now', now_ms, 'schedules', ARRAY(
    SELECT json_build_object(
      'name', name, 'version', version, 'definition', definition, 'nextRun', next_run, 'lastRun', last_run)
    FROM schedules
    WHERE which = 'null' OR which->'names' ? name OR next_run <= now_ms + (which->'dueWithin')::numeric));
END $$;

-- `Store.removeSchedule`.
CREATE OR REPLACE FUNCTION remove_schedule(wanted text) RETURNS json LANGUAGE plpgsql AS $$
BEGIN
  DELETE FROM schedules WHERE name = wanted;
  RETURN to_json(FOUND);
END $$;

-- `Store.setPaused`.
CREATE OR REPLACE FUNCTION set_paused(wanted text, is_paused boolean) RETURNS json LANGUAGE plpgsql AS $$
BEGIN
  IF is_paused THEN INSERT INTO paused VALUES (wanted) ON CONFLICT DO NOTHING;
  ELSE DELETE FROM paused WHERE queue = wanted;
  END IF;
  RETURN 'null';
END $$;
