-- Operations on the whole store: pausing a queue, and resetting.

-- `Store.setPaused`.
CREATE OR REPLACE FUNCTION set_paused(wanted text, is_paused boolean) RETURNS json LANGUAGE plpgsql AS $$
BEGIN
  IF is_paused THEN INSERT INTO paused VALUES (wanted) ON CONFLICT DO NOTHING;
  ELSE DELETE FROM paused WHERE queue = wanted;
  END IF;
  RETURN 'null';
END $$;

-- Truncates tables. Returns false if one stays in use, since every other call would queue behind a long wait,
-- or if the role may not truncate.
CREATE OR REPLACE FUNCTION try_truncate(tables text[]) RETURNS boolean LANGUAGE plpgsql
SET lock_timeout = '100ms' AS $$
BEGIN
  EXECUTE 'TRUNCATE ' || array_to_string(tables, ', ');
  RETURN true;
EXCEPTION WHEN lock_not_available OR insufficient_privilege THEN
  RETURN false;
END $$;

-- `Store.reset`. Sequences are not reset, so that no id is used twice.
-- A reset is not in the transition table: it deletes jobs in every status, running ones too.
CREATE OR REPLACE FUNCTION reset_store(what text) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  of_jobs text[] := '{jobs, notes, steps, errors, edges, agenda, job_readers}';
  others text[] := '{rates, tokens, workers, commands, locks, schedules, paused, detached_leases, job_endings}';
  name text;
BEGIN
  IF what = 'locks' THEN
    DELETE FROM locks;
    RETURN 'null';
  END IF;
  PERFORM take_graph_lock();
  PERFORM pg_advisory_xact_lock(lock_id('fold', ''));
  IF NOT try_truncate(of_jobs || others || '{tallies, counts, unique_job_periods}') THEN
    -- Jobs may be added meanwhile, so this deletes only the visible jobs and the rows that belong to them. A
    -- job that a user's open transaction is adding or changing is left.
    PERFORM FROM jobs FOR NO KEY UPDATE;
    PERFORM erase(ARRAY(SELECT id FROM jobs FOR UPDATE SKIP LOCKED));
    FOREACH name IN ARRAY others LOOP EXECUTE format('DELETE FROM %I', name); END LOOP;
    -- A user's transaction may be replacing a period that has lapsed.
    DELETE FROM unique_job_periods WHERE lapses > clock();
    PERFORM fold_tallies();
  END IF;
  DELETE FROM history;
  UPDATE jobwarden SET enqueued = 0;
  RETURN 'null';
END $$;
