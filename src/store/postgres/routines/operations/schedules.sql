-- Schedules.

-- Inserts or replaces a `ScheduleRecord`. Called by `enqueue`.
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
