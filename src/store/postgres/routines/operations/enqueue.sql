-- Adding jobs. The client sends chunks, each made of row sets: see enqueue.ts.
--
-- A user's transaction may stay open for a long time. So with `in_user_transaction`, an enqueue changes no row
-- that other calls use, and defers to the agenda everything that needs the graph lock.

-- Writes the edges from a row set's new jobs to their parents. `known` has the ids of the chunk so far,
-- including this row set's.
CREATE OR REPLACE FUNCTION add_edges(row_set jsonb, added bigint[], known bigint[], in_user_transaction boolean)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  children bigint[];
BEGIN
  WITH written AS (
    INSERT INTO edges
    SELECT parent, added[n], coalesce((SELECT 'good' FROM jobs WHERE id = parent AND status = 'finished'), 'open')
    FROM jsonb_array_elements(row_set->'jobs') WITH ORDINALITY AS given (job, n),
      LATERAL (
        SELECT jsonb_array_elements(job->'parents')::bigint
        UNION SELECT known[sibling::integer + 1] FROM jsonb_array_elements(job->'siblings') AS sibling
      ) AS parents (parent)
    WHERE added[n] IS NOT NULL
    RETURNING child
  )
  SELECT array_agg(DISTINCT child) INTO children FROM written;
  IF children IS NULL THEN RETURN; END IF;
  IF in_user_transaction THEN INSERT INTO agenda (kind, detail) VALUES ('adopt', to_jsonb(children));
  ELSE PERFORM adopt(children);
  END IF;
END $$;

-- Inserts the jobs of a row set that have an id in `added`, in one statement.
CREATE OR REPLACE FUNCTION add_jobs(row_set jsonb, added bigint[], in_user_transaction boolean)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  keys text[];
BEGIN
  -- Transition: enqueue
  INSERT INTO jobs (id, task, queue, input, priority, policy, meta, lax, key, key_concurrency, key_limit,
    key_per, unique_name, batch, maker, created, run_at, expires, open_parents, status, turn)
  SELECT added[ordinality], task, queue, input, coalesce(priority, 0), policy, meta, lax IS TRUE, key,
    key_concurrency, key_limit, key_per, unique_name, batch, maker, now_ms, due, time_of(expires, now_ms),
    -- Counts one extra open parent, so that the job stays blocked until `adopt` has counted the real ones.
    coalesce(parent_count + 1, 0),
    target, CASE WHEN target = 'parked' THEN nextval('turns') END
  FROM ROWS FROM (jsonb_to_recordset(row_set->'jobs') AS (
      task text, queue text, input text, priority float8, policy text, meta text, lax boolean, key text,
      key_concurrency bigint, key_limit bigint, key_per bigint, unique_name text, batch text, maker bigint,
      run_at jsonb, expires jsonb, parent_count integer
    )) WITH ORDINALITY,
    LATERAL (SELECT due_at(run_at, now_ms)) AS timed (due),
    LATERAL (SELECT waiting_status(parent_count IS NOT NULL, due > now_ms, key)) AS placed (target)
  WHERE added[ordinality] IS NOT NULL;

  IF row_set ? 'hasNotes' THEN
    INSERT INTO notes
    SELECT added[n], note.key, note.value
    FROM jsonb_array_elements(row_set->'jobs') WITH ORDINALITY AS given (job, n), jsonb_each_text(job->'notes') AS note
    WHERE added[n] IS NOT NULL;
  END IF;
  IF row_set ? 'hasKeys' THEN
    keys := ARRAY(SELECT DISTINCT job->>'key' FROM jsonb_array_elements(row_set->'jobs') AS job WHERE job ? 'key');
    IF in_user_transaction THEN PERFORM admit_later(keys); ELSE PERFORM admit(keys); END IF;
  END IF;
END $$;

-- The answer for a chunk that must add nothing: a refusal, or the ids that its step added earlier. Otherwise
-- null.
CREATE OR REPLACE FUNCTION check_conditions(chunk jsonb, in_user_transaction boolean) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  step jsonb := chunk->'step';
  schedule jsonb := chunk->'schedule';
  earlier json;
BEGIN
  IF step IS NOT NULL THEN
    IF NOT in_user_transaction THEN PERFORM lock_jobs(ARRAY[(step->'id')::bigint]); END IF;
    IF NOT is_current(step) THEN RETURN '{"refused": "fenced"}'; END IF;
    SELECT steps.json INTO earlier FROM steps WHERE job = (step->'id')::bigint AND name = step->>'name';
    IF FOUND THEN
      RETURN json_build_object(
        'ids', earlier, 'existing', ARRAY(SELECT generate_series(0, (chunk->'size')::integer - 1)));
    END IF;
  END IF;
  IF schedule IS NOT NULL THEN
    IF schedule->>'replaces' IS DISTINCT FROM
      (SELECT version FROM schedules WHERE name = schedule->'record'->>'name' FOR UPDATE)
    THEN RETURN '{"refused": "changed"}'; END IF;
  END IF;
  RETURN unknown_parent(ids_of(chunk->'parents'));
END $$;

-- Applies one chunk, and returns an `Inserted`.
CREATE OR REPLACE FUNCTION add_chunk(chunk jsonb, in_user_transaction boolean) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  answer json;
  row_set jsonb;
  duplicates bigint[];
  added bigint[];
  ids bigint[] := '{}';
  existing integer[] := '{}';
BEGIN
  IF chunk ?| '{step, schedule, parents}' THEN answer := check_conditions(chunk, in_user_transaction); END IF;
  IF answer IS NOT NULL THEN RETURN answer; END IF;

  FOR set_index IN 0..jsonb_array_length(chunk->'rowSets') - 1 LOOP
    row_set := chunk->'rowSets'->set_index;
    duplicates := NULL;
    IF row_set ? 'hasNames' THEN
      duplicates := ARRAY(
        SELECT CASE WHEN job ? 'unique_name'
          THEN coalesce(merge_duplicate(job, chunk ? 'schedule', in_user_transaction), find_period(job)) END
        FROM jsonb_array_elements(row_set->'jobs') AS job);
    END IF;
    added := '{}';
    FOR n IN 1..jsonb_array_length(row_set->'jobs') LOOP
      added[n] := CASE WHEN duplicates[n] IS NULL THEN nextval('job_ids') END;
      IF added[n] IS NULL THEN existing := existing || cardinality(ids); END IF;
      ids := ids || coalesce(duplicates[n], added[n]);
    END LOOP;
    IF row_set ? 'hasPeriods' THEN
      PERFORM begin_periods(row_set, ids[cardinality(ids) - cardinality(added) + 1:]);
    END IF;
    -- A duplicate may have started or ended during this call. The job that follows it must have a later time.
    IF row_set ? 'hasNames' THEN PERFORM tick(); END IF;
    PERFORM add_jobs(row_set, added, in_user_transaction);
    IF row_set ? 'hasParents' THEN PERFORM add_edges(row_set, added, ids, in_user_transaction); END IF;
  END LOOP;

  IF chunk ? 'step' THEN
    INSERT INTO steps VALUES ((chunk->'step'->'id')::bigint, chunk->'step'->>'name', to_json(ids));
    INSERT INTO job_readers SELECT unnest(ids), (chunk->'step'->'id')::bigint ON CONFLICT DO NOTHING;
  END IF;
  IF chunk ? 'schedule' THEN PERFORM write_schedule(chunk->'schedule'->'record'); END IF;
  RETURN json_build_object('ids', ids, 'existing', existing);
END $$;

-- `Store.enqueue` and `Store.enqueueIn`. A repeated call waits until the first call with the same token has
-- ended.
--
-- An insertion is busy if a user's transaction has locked one of its unique names. If any are busy, nothing is
-- added and the answer has only `busy`: their positions, and those in `args.busy`. The client then sends the
-- other insertions again. The answer that is stored under the token includes that list.
CREATE OR REPLACE FUNCTION enqueue(args jsonb, in_user_transaction boolean) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  given_token text := args->>'token';
  busy integer[];
  answer text;
BEGIN
  IF given_token IS NOT NULL THEN
    PERFORM pg_advisory_xact_lock(lock_id('token', given_token));
    SELECT tokens.json INTO answer FROM tokens WHERE token = given_token;
    IF FOUND THEN RETURN answer; END IF;
  END IF;
  IF args ? 'names' AND in_user_transaction THEN
    PERFORM lock_names_for_user(flatten_names(args->'names'));
  ELSIF args ? 'names' THEN
    busy := lock_names_unless_busy(args->'names');
    IF cardinality(busy) > 0 THEN RETURN json_build_object('busy', (args->'busy') || to_jsonb(busy)); END IF;
  END IF;
  IF args ? 'needsGraphLock' AND NOT in_user_transaction THEN PERFORM take_graph_lock(); END IF;
  SELECT json_build_object('busy', args->'busy',
    'chunks', coalesce(json_agg(add_chunk(chunk, in_user_transaction)), '[]'))
  INTO answer FROM jsonb_array_elements(args->'chunks') AS chunk;
  IF given_token IS NOT NULL THEN INSERT INTO tokens VALUES (given_token, clock() + :TOKEN_TTL, answer); END IF;
  RETURN answer;
END $$;
