-- Support for a process of schema version 1 that is still running after the migration.
--
-- A call that such a process began before the migration ended continues in its old function, and finds the
-- functions that it calls by name. Most such calls reach `clock`, which raises the "Upgrade jobwarden" error.
-- Renaming a function on their way would turn that into an error about a missing function. So these keep the
-- names and arguments that they had in version 1:
--   add_edges, add_jobs, admit, admit_later, clock, current_counts, end_jobs, erase, ids_of, is_current,
--   is_overdue, is_unstarted, leases_of, line_heads, lock_jobs, lock_names, newest_with, passes, prune_jobs,
--   state_of, tally, texts_of, tick, time_of, try_lock_jobs, unknown_parent, update_job, waiting_status,
--   write_schedule.

-- Always raises an error. It has a return type so that `clock` can call it in an expression.
CREATE OR REPLACE FUNCTION refuse_version(known integer) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
BEGIN
  RAISE 'it has schema version %, and this jobwarden knows only %. Upgrade jobwarden.', :VERSION, known;
END $$;

-- Version 1's `dispatch`. It refuses every call except these:
--   * a repeat of an enqueue that was stored before the migration gets its answer;
--   * `fold` does nothing, because it follows a commit that must not be reported as failed;
--   * a worker that is stopping may record the jobs that finished, and unregister. It may not record a failure,
--     since the job may have failed only because one of its steps was refused here.
CREATE OR REPLACE FUNCTION dispatch(operation text, args jsonb, test_time bigint, may_wait boolean)
RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  answer text;
BEGIN
  IF operation = 'enqueue' THEN
    SELECT tokens.json INTO answer FROM :schema.tokens WHERE token = args->>'token';
  ELSIF operation = 'fold' THEN
    answer := 'null';
  ELSIF operation = 'unregister' OR (operation = 'exchange' AND NOT args ?| '{request, others}') THEN
    answer := :schema.dispatch(:VERSION, operation, args, test_time, may_wait);
  END IF;
  IF answer IS NULL THEN PERFORM :schema.refuse_version(1); END IF;
  RETURN answer;
END $$;

-- Version 1's `run`.
CREATE OR REPLACE PROCEDURE run(
  operation text, args jsonb, test_time bigint, lock_wait integer, channel text, INOUT answer text
) LANGUAGE plpgsql AS $$
BEGIN
  COMMIT;
  SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
  answer := :schema.dispatch(operation, args, test_time, true);
END $$;
