-- The store's clock, and times relative to it. All times are epoch milliseconds.

-- The time of the current operation, so that all the times that it writes agree. The time is not set for a
-- version 1 call that was waiting while the migration ran, so this is where such a call is refused.
CREATE OR REPLACE FUNCTION clock() RETURNS bigint LANGUAGE sql STABLE AS $$
  SELECT coalesce(nullif(current_setting('jobwarden.clock', true), '')::bigint, refuse_version(1))
$$;

-- Sets `clock` to the present. Called when an operation begins, and after a wait for a lock that may have been
-- long.
CREATE OR REPLACE FUNCTION tick() RETURNS text LANGUAGE sql AS $$
  SELECT set_config('jobwarden.clock', CASE current_setting('jobwarden.time_source', true)
    WHEN 'server' THEN floor(date_part('epoch', clock_timestamp()) * 1000)::bigint::text
    ELSE current_setting('jobwarden.time_source', true) END, true)
$$;

-- A `Moment` as epoch milliseconds.
CREATE OR REPLACE FUNCTION time_of(moment jsonb, now_ms bigint) RETURNS bigint LANGUAGE sql IMMUTABLE AS $$
  SELECT coalesce((moment->'at')::bigint, now_ms + (moment->'after')::bigint)
$$;

-- When a job is due, which is never before now. An earlier time would put it ahead of jobs that have waited
-- longer.
CREATE OR REPLACE FUNCTION due_at(moment jsonb, now_ms bigint) RETURNS bigint LANGUAGE sql IMMUTABLE AS $$
  SELECT greatest(time_of(moment, now_ms), now_ms)
$$;
