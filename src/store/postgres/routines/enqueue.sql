-- Adding jobs. The client sends them in parcels and runs: see parcels.ts.
-- A `guest` runs in a user's transaction, which may stay open for long. It therefore changes no row that
-- others use, and leaves on the agenda whatever needs the baton.

-- The newest unfinished job with a unique name.
CREATE OR REPLACE FUNCTION newest_with(wanted text) RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
  RETURN (
    SELECT id FROM jobs WHERE unique_name = wanted AND finished IS NULL
    ORDER BY unique_name DESC, id DESC LIMIT 1);
END $$;

-- Gives a job that has never started the input of its twin and, for a debounce, its times.
CREATE OR REPLACE FUNCTION amend(job_id bigint, twin jsonb) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
BEGIN
  UPDATE jobs SET input = twin->>'input' WHERE id = job_id AND is_unstarted(jobs);
  IF NOT FOUND THEN RETURN false; END IF;
  IF twin->>'mode' = 'debounce' THEN
    UPDATE jobs SET run_at = coalesce(time_of(twin->'run_at', now_ms), now_ms),
      expires = time_of(twin->'expires', now_ms), turn = NULL, holds = false, admitted = false
    WHERE id = job_id;
    PERFORM place(ARRAY[job_id]);
  END IF;
  RETURN true;
END $$;

-- The input for a job that is starting: that of an amendment which `advance` has not reached, or its own.
CREATE OR REPLACE FUNCTION latest_input(job_id bigint, own text) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
  amended text;
BEGIN
  SELECT detail->>'input' INTO amended FROM agenda WHERE job = job_id AND (kind = 'amend') IS TRUE
  ORDER BY serial DESC LIMIT 1;
  RETURN CASE WHEN FOUND THEN amended ELSE own END;
END $$;

-- The unfinished job that stands for a new one, brought up to date as its mode says.
CREATE OR REPLACE FUNCTION merge_twin(given jsonb, guest boolean) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
  twin bigint := newest_with(given->>'unique_name');
BEGIN
  IF twin IS NULL OR given->>'mode' = 'keep' THEN RETURN twin; END IF;
  IF NOT guest THEN
    IF NOT amend(twin, given) THEN RETURN NULL; END IF;
    DELETE FROM agenda WHERE job = twin AND (kind = 'amend') IS TRUE;
    RETURN twin;
  END IF;
  -- The weakest lock: claims skip the twin until the commit, and any other change goes through.
  PERFORM FROM jobs WHERE id = twin AND is_unstarted(jobs) FOR KEY SHARE;
  IF NOT FOUND THEN RETURN NULL; END IF;
  INSERT INTO agenda (kind, job, detail) VALUES ('amend', twin, given);
  RETURN twin;
END $$;

-- Writes the edges of a run's new jobs. `known` has the ids of the parcel so far, this run's included.
CREATE OR REPLACE FUNCTION add_edges(run jsonb, added bigint[], known bigint[], guest boolean)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  children bigint[];
BEGIN
  WITH written AS (
    INSERT INTO edges
    SELECT parent, added[n], coalesce((SELECT 'good' FROM jobs WHERE id = parent AND status = 'finished'), 'open')
    FROM jsonb_array_elements(run->'jobs') WITH ORDINALITY AS given (job, n),
      LATERAL (
        SELECT jsonb_array_elements(job->'parents')::bigint
        UNION SELECT known[sibling::integer + 1] FROM jsonb_array_elements(job->'siblings') AS sibling
      ) AS parents (parent)
    WHERE added[n] IS NOT NULL
    RETURNING child
  )
  SELECT array_agg(DISTINCT child) INTO children FROM written;
  IF children IS NULL THEN RETURN; END IF;
  IF guest THEN INSERT INTO agenda (kind, detail) VALUES ('adopt', to_jsonb(children));
  ELSE PERFORM adopt(children);
  END IF;
END $$;

-- Inserts those jobs of a run that have an id in `added`, in one statement.
CREATE OR REPLACE FUNCTION add_jobs(run jsonb, added bigint[], guest boolean) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  keys text[];
BEGIN
  INSERT INTO jobs (id, task, queue, input, priority, policy, meta, lax, key, key_concurrency, key_limit,
    key_per, unique_name, batch, maker, created, run_at, expires, open_parents, status, turn)
  SELECT added[ordinality], task, queue, input, coalesce(priority, 0), policy, meta, lax IS TRUE, key,
    key_concurrency, key_limit, key_per, unique_name, batch, maker, now_ms, due, time_of(expires, now_ms),
    -- One too many, so that nothing but `adopt` can unblock it.
    coalesce(parent_count + 1, 0),
    target, CASE WHEN target = 'parked' THEN nextval('turns') END
  FROM ROWS FROM (jsonb_to_recordset(run->'jobs') AS (
      task text, queue text, input text, priority float8, policy text, meta text, lax boolean, key text,
      key_concurrency bigint, key_limit bigint, key_per bigint, unique_name text, batch text, maker bigint,
      run_at jsonb, expires jsonb, parent_count integer
    )) WITH ORDINALITY,
    LATERAL (SELECT coalesce(time_of(run_at, now_ms), now_ms)) AS timed (due),
    LATERAL (SELECT waiting_status(parent_count IS NOT NULL, due > now_ms, key)) AS placed (target)
  WHERE added[ordinality] IS NOT NULL;

  IF run ? 'hasNotes' THEN
    INSERT INTO notes
    SELECT added[n], note.key, note.value
    FROM jsonb_array_elements(run->'jobs') WITH ORDINALITY AS given (job, n), jsonb_each_text(job->'notes') AS note
    WHERE added[n] IS NOT NULL;
  END IF;
  IF run ? 'hasKeys' THEN
    keys := ARRAY(SELECT DISTINCT job->>'key' FROM jsonb_array_elements(run->'jobs') AS job WHERE job ? 'key');
    IF guest THEN PERFORM admit_later(keys); ELSE PERFORM admit(keys); END IF;
  END IF;
END $$;

-- The answer to a parcel that is to add nothing: a refusal, or what its step added before.
CREATE OR REPLACE FUNCTION forestall(parcel jsonb, guest boolean) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  step jsonb := parcel->'step';
  schedule jsonb := parcel->'schedule';
  earlier json;
BEGIN
  IF step IS NOT NULL THEN
    IF NOT guest THEN PERFORM lock_jobs(ARRAY[(step->'id')::bigint]); END IF;
    IF NOT is_current(step) THEN RETURN '{"refused": "fenced"}'; END IF;
    SELECT steps.json INTO earlier FROM steps WHERE job = (step->'id')::bigint AND name = step->>'name';
    IF FOUND THEN
      RETURN json_build_object(
        'ids', earlier, 'existing', ARRAY(SELECT generate_series(0, (parcel->'size')::integer - 1)));
    END IF;
  END IF;
  IF schedule IS NOT NULL THEN
    IF schedule->>'replaces' IS DISTINCT FROM
      (SELECT version FROM schedules WHERE name = schedule->'record'->>'name' FOR UPDATE)
    THEN RETURN '{"refused": "changed"}'; END IF;
  END IF;
  RETURN unknown_parent(ids_of(parcel->'parents'));
END $$;

-- Applies one parcel, and answers as for an `Insertion`.
CREATE OR REPLACE FUNCTION add_parcel(parcel jsonb, guest boolean) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  answer json;
  run jsonb;
  twins bigint[];
  added bigint[];
  ids bigint[] := '{}';
  existing integer[] := '{}';
BEGIN
  IF parcel ?| '{step, schedule, parents}' THEN answer := forestall(parcel, guest); END IF;
  IF answer IS NOT NULL THEN RETURN answer; END IF;

  FOR place IN 0..jsonb_array_length(parcel->'runs') - 1 LOOP
    run := parcel->'runs'->place;
    twins := NULL;
    IF run ? 'hasNames' THEN
      twins := ARRAY(
        SELECT CASE WHEN job ? 'unique_name' THEN merge_twin(job, guest) END
        FROM jsonb_array_elements(run->'jobs') AS job);
      -- A twin may have started or ended during this call, and its successor is created after that.
      PERFORM tick();
    END IF;
    added := '{}';
    FOR n IN 1..jsonb_array_length(run->'jobs') LOOP
      added[n] := CASE WHEN twins[n] IS NULL THEN nextval('job_ids') END;
      IF added[n] IS NULL THEN existing := existing || cardinality(ids); END IF;
      ids := ids || coalesce(twins[n], added[n]);
    END LOOP;
    PERFORM add_jobs(run, added, guest);
    IF run ? 'hasParents' THEN PERFORM add_edges(run, added, ids, guest); END IF;
  END LOOP;

  IF parcel ? 'step' THEN
    INSERT INTO steps VALUES ((parcel->'step'->'id')::bigint, parcel->'step'->>'name', to_json(ids));
  END IF;
  IF parcel ? 'schedule' THEN PERFORM write_schedule(parcel->'schedule'->'record'); END IF;
  RETURN json_build_object('ids', ids, 'existing', existing);
END $$;

-- `Store.enqueue` and `Store.enqueueIn`. A repeat waits for the first call with its token to end.
CREATE OR REPLACE FUNCTION enqueue(args jsonb, guest boolean) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  given_token text := args->>'token';
  answer text;
BEGIN
  IF given_token IS NOT NULL THEN
    PERFORM pg_advisory_xact_lock(lock_id('token', given_token));
    SELECT tokens.json INTO answer FROM tokens WHERE token = given_token;
    IF FOUND THEN RETURN answer; END IF;
  END IF;
  IF args ? 'names' THEN PERFORM lock_names(texts_of(args->'names')); END IF;
  IF args ? 'needsBaton' AND NOT guest THEN PERFORM take_baton(); END IF;
  SELECT coalesce(json_agg(add_parcel(parcel, guest)), '[]') INTO answer
  FROM jsonb_array_elements(args->'parcels') AS parcel;
  IF given_token IS NOT NULL THEN INSERT INTO tokens VALUES (given_token, clock() + :TOKEN_LIFE, answer); END IF;
  RETURN answer;
END $$;
