-- `Store.exchange`, a worker's round trip: it records the reports, takes a step of `advance` if one is due, and
-- claims.

-- Records the finished jobs in one statement. `ids` is sorted, and the other arguments are in the same order.
-- Gives the ids that were recorded, and whether that may have made other jobs ready.
CREATE OR REPLACE FUNCTION finish_jobs(
  ids bigint[], claim_numbers bigint[], results jsonb, OUT recorded bigint[], OUT affects_others boolean
) LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  keys text[];
  parents bigint[];
BEGIN
  WITH ended AS (
    -- Transition: finish
    UPDATE jobs SET status = 'finished', result = results->>(width_bucket(id, ids) - 1), finished = now_ms,
      reported = claims, lease_round = NULL, turn = NULL, holds = false
    WHERE id = ANY (ids) AND status = 'running' AND claims = claim_numbers[width_bucket(id, ids)]
    RETURNING id, key, has_children
  )
  SELECT coalesce(array_agg(id), '{}'), array_agg(key) FILTER (WHERE key IS NOT NULL),
    array_agg(id) FILTER (WHERE has_children)
  INTO recorded, keys, parents FROM ended;
  affects_others := keys IS NOT NULL OR parents IS NOT NULL;
  IF affects_others THEN PERFORM admit(keys), propagate_verdict_later(parents, 'good'); END IF;
END $$;

-- Counts a failed attempt of a running job and stores its error. Only the latest errors are kept.
CREATE OR REPLACE FUNCTION record_error(job_id bigint, message text, is_retry boolean)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
BEGIN
  WITH counted AS (
    UPDATE jobs SET spent = spent + 1, retries = retries + is_retry::integer,
      retried = CASE WHEN is_retry THEN now_ms ELSE retried END
    WHERE id = job_id RETURNING claims, spent, worker
  )
  INSERT INTO errors SELECT job_id, claims, spent, now_ms, worker, message FROM counted;
  DELETE FROM errors WHERE job = job_id
    AND claim <= (SELECT claim FROM errors WHERE job = job_id ORDER BY claim DESC OFFSET :KEPT_ERRORS LIMIT 1);
END $$;

-- Applies one `Report` of any type, and returns whether it is accepted.
CREATE OR REPLACE FUNCTION record_report(report jsonb) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
  job_id bigint := report->'id';
  claim_number bigint := report->'claim';
  kind text := report->>'type';
  job record;
BEGIN
  SELECT status, claims, reported, task, key INTO job FROM jobs WHERE id = job_id;
  IF (job.status = 'running' AND job.claims = claim_number) IS NOT TRUE THEN
    RETURN NOT end_stale_lease(job_id, claim_number) AND (job.reported = claim_number) IS TRUE;
  END IF;
  IF report ? 'hold' THEN PERFORM apply_hold(report->'hold', job.task, job.key); END IF;
  UPDATE jobs SET reported = claim_number, postponements = postponements + (report ? 'isPostponed')::integer
  WHERE id = job_id;
  IF report ? 'error' THEN PERFORM record_error(job_id, report->>'error', kind = 'retry'); END IF;
  -- Transition: retryAttempt, snooze, postpone, interrupt, unclaim
  IF report ? 'delay' THEN
    PERFORM release_job(job_id, report->>'cause',
      CASE WHEN has_step(job_id, report->>'unlessStep') THEN 0 ELSE (report->'delay')::bigint END);
  -- Transition: finish, fail
  ELSE PERFORM end_jobs(ARRAY[job_id], kind, coalesce(report->>'error', report->>'result'));
  END IF;
  RETURN true;
END $$;

-- exchange.ts has the types of the arguments and the answer. Without `may_wait`, this never waits
-- for a job's row, and returns null if it needs the graph lock while another call holds it.
CREATE OR REPLACE FUNCTION exchange(args jsonb, may_wait boolean) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  request jsonb := args->'request';
  ids bigint[] := args->>'ids';
  claim_numbers bigint[] := args->>'claims';
  reported_ids bigint[] := ids || (args->>'otherIds')::bigint[];
  pending record := pending_work();
  is_due boolean := (pending.due <= clock()) IS TRUE;
  recorded bigint[] := '{}';
  affects_others boolean := false;
  refused bigint[] := '{}';
  accepted boolean[] := '{}';
  more boolean := false;
  registered boolean := true;
  started_jobs json;
  lent bigint[];
  was_reopened boolean;
  keys text[];
  rated_keys text[];
  available_at bigint;
BEGIN
  IF request IS NOT NULL THEN
    -- Keeps the worker from being removed between this check and the commit of its leases.
    PERFORM pg_advisory_xact_lock_shared(lock_id('worker', request->>'worker'));
    registered := EXISTS (SELECT FROM workers WHERE id = request->>'worker');
  END IF;
  IF may_wait OR is_due OR request ? 'changesJob' OR args ? 'hasHolds' THEN
    PERFORM take_graph_lock();
    PERFORM lock_jobs(reported_ids || (request->'only'->'id')::bigint);
  ELSIF cardinality(reported_ids) > 0 THEN
    IF NOT try_lock_jobs(reported_ids, true) THEN RETURN NULL; END IF;
  END IF;

  IF cardinality(ids) > 0 THEN
    SELECT * INTO recorded, affects_others FROM finish_jobs(ids, claim_numbers, args->'results');
  END IF;
  IF cardinality(recorded) < cardinality(ids) THEN
    -- The rest are repeated reports, stale claims and cancelled jobs. None has a result to record.
    refused := ARRAY(
      SELECT id FROM (SELECT unnest(ids) EXCEPT SELECT unnest(recorded)) AS rest (id)
      WHERE NOT record_report(jsonb_build_object('id', id, 'claim', claim_numbers[width_bucket(id, ids)])));
    affects_others := true;
  END IF;
  IF args ? 'others' THEN
    accepted := ARRAY(SELECT record_report(report) FROM jsonb_array_elements(args->'others') AS report);
    affects_others := true;
  END IF;

  IF affects_others THEN is_due := ((pending_work()).due <= clock()) IS TRUE; END IF;
  IF is_due THEN
    more := CASE WHEN take_graph_lock(false) THEN advance() ELSE true END;
    affects_others := true;
  END IF;

  IF request IS NOT NULL AND registered THEN
    SELECT * INTO started_jobs, lent, was_reopened, keys, rated_keys, available_at FROM claim(request);
  END IF;
  IF rated_keys IS NOT NULL THEN
    -- Another worker may be claiming a job with the same key and a different task, and together they could
    -- exceed the rate.
    IF NOT take_graph_lock(false) THEN RETURN NULL; END IF;
    PERFORM delay_admitted(rated_keys);
  END IF;
  IF keys IS NOT NULL THEN
    affects_others := true;
    IF take_graph_lock(false) THEN PERFORM admit(keys);
    ELSE
      PERFORM admit_later(keys);
      more := true;
    END IF;
  END IF;

  IF affects_others OR was_reopened THEN pending := pending_work(); END IF;
  RETURN json_build_object(
    'now', clock(), 'refused', refused, 'accepted', accepted, 'started', started_jobs, 'lent', lent,
    'wasReopened', was_reopened, 'hasEndings', pending.has_endings,
    'registered', registered, 'more', more, 'nextDue', least(pending.due, available_at), 'affectsOthers', affects_others);
END $$;
