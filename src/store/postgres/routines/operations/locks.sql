-- Named locks.

-- `Store.lock`. Calls for the same name run one at a time, so that the count of holders is exact.
CREATE OR REPLACE FUNCTION take_lock(args jsonb) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  wanted text := args->>'name';
  new_owner text := args->>'owner';
  duration bigint := args->'duration';
  now_ms bigint;
BEGIN
  PERFORM take_advisory_lock('lock', wanted);
  now_ms := clock();
  IF (
    SELECT bool_or(owner = new_owner) IS NOT TRUE AND count(*) >= (args->'limit')::bigint
    FROM locks WHERE name = wanted AND expires > now_ms
  ) THEN RETURN 'false'; END IF;
  IF duration > 0 THEN
    DELETE FROM locks WHERE ctid = ANY (ARRAY(
      SELECT ctid FROM locks WHERE name = wanted AND expires <= now_ms FOR UPDATE SKIP LOCKED));
    INSERT INTO locks VALUES (wanted, new_owner, now_ms + duration)
    ON CONFLICT (name, owner) DO UPDATE SET expires = excluded.expires;
  END IF;
  RETURN 'true';
END $$;

-- `Store.unlock`. It takes turns with `take_lock`, or a concurrent renewal could restore the hold that it
-- removes.
CREATE OR REPLACE FUNCTION release_lock(wanted text, holder text) RETURNS bigint LANGUAGE sql AS $$
  SELECT take_advisory_lock('lock', wanted);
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
