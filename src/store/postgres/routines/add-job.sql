-- `add_job`, the one function that applications call themselves: from a trigger, or from another language. Its name
-- and its parameters are public, so a release may add parameters at the end but must not change these. It checks and
-- encodes its arguments as src/queue/enqueue/new-job.ts does.

CREATE OR REPLACE FUNCTION refuse_argument(name text, expected text) RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
  RAISE invalid_parameter_value USING MESSAGE = format('add_job: %s must be %s', name, expected);
END $$;

CREATE OR REPLACE FUNCTION check_name(name text, given text) RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
  IF (length(given) BETWEEN 1 AND 200 AND given !~ '[[:cntrl:]]') IS NOT TRUE THEN
    PERFORM refuse_argument(name, 'a name of 1 to 200 characters, without control characters');
  END IF;
  RETURN given;
END $$;

-- A key as it is stored: escaped as JSON escapes it, without the quotes.
CREATE OR REPLACE FUNCTION escape_key(name text, given text) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
  escaped text := left(substr(to_json(given)::text, 2), -1);
BEGIN
  IF octet_length(escaped) > 1024 THEN PERFORM refuse_argument(name, 'at most 1024 bytes long'); END IF;
  RETURN escaped;
END $$;

-- Adds a job in the current transaction and returns its id, or the id of the job that it duplicates.
CREATE OR REPLACE FUNCTION add_job(
  task text, input jsonb DEFAULT NULL, queue text DEFAULT 'default', priority float8 DEFAULT 0,
  run_at timestamptz DEFAULT NULL, attempts integer DEFAULT NULL, key text DEFAULT NULL,
  key_concurrency integer DEFAULT 1, unique_key text DEFAULT NULL, unique_for interval DEFAULT NULL
) RETURNS bigint LANGUAGE plpgsql SET search_path = :schema, pg_temp AS $$
DECLARE
  unique_name text := check_name('task', task) || chr(9) || escape_key('unique_key', unique_key);
  job jsonb;
  row_set jsonb;
  args jsonb;
BEGIN
  IF (abs(priority) < 'Infinity') IS NOT TRUE THEN PERFORM refuse_argument('priority', 'a finite number'); END IF;
  IF NOT isfinite(run_at) THEN PERFORM refuse_argument('run_at', 'a finite time'); END IF;
  IF attempts < 1 THEN PERFORM refuse_argument('attempts', 'a whole number from 1'); END IF;
  IF (key_concurrency >= 1) IS NOT TRUE THEN PERFORM refuse_argument('key_concurrency', 'a whole number from 1'); END IF;
  IF unique_for < '0' OR (unique_for IS NOT NULL AND unique_key IS NULL) THEN
    PERFORM refuse_argument('unique_for', 'at least 0, and given with unique_key');
  END IF;
  IF octet_length(input::text) > :MAX_SIZE THEN PERFORM refuse_argument('input', 'at most 16 MiB'); END IF;

  job := jsonb_strip_nulls(jsonb_build_object(
    'task', task, 'queue', check_name('queue', queue), 'input', input::text, 'priority', priority,
    'policy', '{"attempts":' || attempts || '}',
    'run_at', ('{"at":' || ceil(extract(epoch FROM run_at) * 1000)::bigint || '}')::jsonb,
    'key', escape_key('key', key), 'key_concurrency', CASE WHEN key IS NOT NULL THEN key_concurrency END,
    'unique_name', unique_name, 'mode', CASE WHEN unique_name IS NOT NULL THEN 'keep' END,
    'unique_for', CASE WHEN unique_name IS NOT NULL
      THEN coalesce(ceil(extract(epoch FROM unique_for) * 1000)::bigint, 0) END));
  row_set := jsonb_build_object('jobs', jsonb_build_array(job));
  args := '{"busy": []}';
  IF key IS NOT NULL THEN row_set := row_set || '{"hasKeys": true}'; END IF;
  IF unique_name IS NOT NULL THEN
    row_set := row_set || '{"hasNames": true, "hasPeriods": true}';
    args := args || jsonb_build_object('names', jsonb_build_array(jsonb_build_array(0, ARRAY[unique_name])));
  END IF;
  args := args || jsonb_build_object(
    'chunks', jsonb_build_array(jsonb_build_object('size', 1, 'rowSets', jsonb_build_array(row_set))));
  RETURN enqueue_in_transaction(:VERSION, args, NULL, has_function_privilege('pg_notify(text, text)', 'execute'))
    ::jsonb->'chunks'->0->'ids'->0;
END $$;
