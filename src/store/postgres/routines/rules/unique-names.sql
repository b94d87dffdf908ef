-- Locks on unique names. A user's transaction holds its names until it ends, which may take a long time. So a
-- call that also does work for other callers must never wait for such a name.

-- Locks unique names by writing their rows. The write makes a transaction with an older snapshot fail, where it
-- would otherwise miss a duplicate.
CREATE OR REPLACE FUNCTION lock_names(names text[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  kept_until bigint := clock() + :TOKEN_TTL;
BEGIN
  INSERT INTO unique_names
  SELECT DISTINCT given COLLATE "C", kept_until FROM unnest(names) AS given WHERE given IS NOT NULL ORDER BY 1
  ON CONFLICT (name) DO UPDATE SET lapses = excluded.lapses;
END $$;

-- Locks names in a user's transaction, and takes the shared lock that `has_user_transaction` looks for.
CREATE OR REPLACE FUNCTION lock_names_for_user(names text[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  PERFORM pg_advisory_xact_lock_shared(lock_id('user transaction', ''));
  PERFORM lock_names(names);
END $$;

-- Whether a user's open transaction has locked any unique name.
CREATE OR REPLACE FUNCTION has_user_transaction() RETURNS boolean LANGUAGE sql AS $$
  SELECT EXISTS (
    SELECT FROM pg_locks
    WHERE locktype = 'advisory' AND ((classid::bigint << 32) | objid::bigint) = lock_id('user transaction', '')
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))
$$;

-- Locks all of these names, or none if one is not free within `wait`. The SET clause restores `lock_timeout`
-- when the function returns.
CREATE OR REPLACE FUNCTION try_lock_names(names text[], wait text) RETURNS boolean LANGUAGE plpgsql
SET lock_timeout = 0 AS $$
BEGIN
  PERFORM set_config('lock_timeout', wait, true);
  PERFORM lock_names(names);
  RETURN true;
EXCEPTION WHEN lock_not_available THEN
  RETURN false;
END $$;

-- Locks a name outside the usual lock order, so it waits only briefly. False if another call holds the name,
-- which means that a duplicate is being added.
CREATE OR REPLACE FUNCTION try_lock_name(wanted text) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
  IF try_lock_names(ARRAY[wanted], '1ms') THEN RETURN true; END IF;
  IF has_user_transaction() THEN RETURN false; END IF;
  RETURN try_lock_names(ARRAY[wanted], '20ms');
END $$;

-- The names in a list of [position of an insertion, its unique names].
CREATE OR REPLACE FUNCTION flatten_names(insertions jsonb) RETURNS text[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
  RETURN ARRAY(SELECT jsonb_array_elements_text(insertion->1) FROM jsonb_array_elements(insertions) AS insertion);
END $$;

-- Locks the names in a list like that of `flatten_names`, and returns the positions of the insertions that are
-- busy. It waits only while no user's transaction holds any name. The server does not say who holds a name, so
-- while a user's transaction holds one, an insertion can also be reported busy because of another call by the
-- store. That only costs the insertion another try.
CREATE OR REPLACE FUNCTION lock_names_unless_busy(insertions jsonb) RETURNS integer[] LANGUAGE plpgsql AS $$
DECLARE
  deadline timestamptz := clock_timestamp() + current_setting('lock_timeout')::interval;
  names text[] := flatten_names(insertions);
  taken text[] := '{}';
  busy integer[] := '{}';
  insertion jsonb;
BEGIN
  LOOP
    IF try_lock_names(names, '10ms') THEN RETURN busy; END IF;
    EXIT WHEN has_user_transaction();
    IF clock_timestamp() > deadline THEN
      RAISE lock_not_available USING MESSAGE = 'a unique name stayed locked for too long';
    END IF;
  END LOOP;
  FOR insertion IN SELECT jsonb_array_elements(insertions) LOOP
    names := texts_of(insertion->1);
    -- A name that was found locked counts as locked for the rest of this call, so that a later insertion cannot
    -- overtake an earlier one.
    IF NOT names && taken THEN CONTINUE WHEN try_lock_names(names, '1ms'); END IF;
    busy := busy || (insertion->0)::integer;
    IF cardinality(names) = 1 AND NOT names && taken THEN taken := taken || names; END IF;
  END LOOP;
  RETURN busy;
END $$;
