-- Picks the jobs for a `ClaimRequest`, in claim order.
--
-- A group is the ready jobs of one queue and task. It is one range of the index `jobs_ready`, with a second
-- range for its suspects. Reading group by group means that other tasks and paused queues cost a claim nothing.
-- `group_queues` and `group_tasks` give each group as positions in `queues` and in the sorted `tasks`.

-- The groups that have ready jobs. Each index look-up skips to the next task that is both requested and ready,
-- so an idle task costs nothing. With only a few groups, reading them is cheaper than checking first, so all
-- are returned unless `is_exact`.
CREATE OR REPLACE FUNCTION find_ready_groups(
  queues text[], tasks text[], is_exact boolean, OUT group_queues integer[], OUT group_tasks integer[]
) LANGUAGE plpgsql AS $$
DECLARE
  checks_first boolean := is_exact OR cardinality(queues) * cardinality(tasks) > 4;
  t integer;
  next_task text COLLATE "C";
BEGIN
  FOR q IN 1..cardinality(queues) LOOP
    t := 1;
    WHILE t <= cardinality(tasks) LOOP
      IF checks_first THEN
        SELECT task INTO next_task FROM jobs WHERE status = 'ready' AND queue = queues[q] AND task >= tasks[t]
        ORDER BY task LIMIT 1;
        EXIT WHEN NOT FOUND;
        t := width_bucket(next_task, tasks);
      END IF;
      IF NOT checks_first OR tasks[t] = next_task THEN
        group_queues := group_queues || q;
        group_tasks := group_tasks || t;
      END IF;
      t := t + 1;
    END LOOP;
  END LOOP;
END $$;

-- The jobs that a request would pick if no other worker were claiming. It takes no locks: locking the first
-- jobs of every group would hide from other workers the jobs that this request does not take.
CREATE OR REPLACE FUNCTION pick_jobs(
  request jsonb, queues text[], tasks text[], group_queues integer[], group_tasks integer[],
  remaining bigint[], picked_count integer, takes_suspect boolean, skipped bigint[]
) RETURNS TABLE (
  job_id bigint, queue_index integer, task_index integer, is_suspect boolean,
  rank float8, job_run_at bigint, job_requeues integer
) LANGUAGE plpgsql ROWS 10 AS $$
DECLARE
  now_ms bigint := clock();
  regular bigint := request->'count';
  max_jobs bigint := regular + (request->'spare')::bigint;
  spare_rank float8 := -(request->>'minPriority')::float8;
  is_strict boolean := request->'strictOrder';
  skips_none boolean := cardinality(skipped) = 0;
BEGIN
  FOR job_id, queue_index, task_index, is_suspect, rank, job_run_at, job_requeues IN
    SELECT head.id, q, t, suspects, head.rank, head.run_at, head.requeues
    FROM unnest(group_queues, group_tasks) AS ready_group (q, t), unnest(ARRAY[false, true]) AS suspects,
      LATERAL (
        SELECT id, -priority AS rank, run_at, requeues FROM jobs
        WHERE status = 'ready' AND queue = queues[q] AND task = tasks[t] AND (losses >= 2) = suspects
          AND NOT is_overdue(jobs, now_ms) AND (skips_none OR id NOT IN (SELECT unnest(skipped)))
        ORDER BY -priority, run_at, requeues, id
        LIMIT least(remaining[t], max_jobs - picked_count, CASE WHEN suspects THEN takes_suspect::integer END)
      ) AS head
    ORDER BY CASE WHEN is_strict THEN q END, head.rank, head.run_at, head.requeues, head.id
  LOOP
    CONTINUE WHEN remaining[task_index] = 0 OR (is_suspect AND NOT takes_suspect)
      OR (picked_count >= regular AND rank > spare_rank);
    RETURN NEXT;
    remaining[task_index] := remaining[task_index] - 1;
    takes_suspect := takes_suspect AND NOT is_suspect;
    picked_count := picked_count + 1;
    EXIT WHEN picked_count >= max_jobs;
  END LOOP;
END $$;

-- Picks jobs, and locks as many in each group as were picked there. If another worker has locked a job, the
-- next one will do unless its priority is lower than all that were picked there, so competing workers seldom
-- have to pick twice. Each scan begins at or shortly before the first picked job, which skips the dead index
-- entries at the start of the group.
CREATE OR REPLACE FUNCTION lock_picked_jobs(
  request jsonb, queues text[], tasks text[], group_queues integer[], group_tasks integer[],
  remaining bigint[], picked_count integer, takes_suspect boolean, skipped bigint[]
) RETURNS TABLE (
  row_ids tid[], ids bigint[], bytes bigint, has_rated_key boolean,
  task_index integer, is_suspect boolean, wanted bigint[]
) LANGUAGE plpgsql AS $$
DECLARE
  now_ms bigint := clock();
  skips_none boolean := cardinality(skipped) = 0;
BEGIN
  RETURN QUERY
  SELECT got.*, part.task_index, part.is_suspect, part.wanted
  FROM (
    SELECT pick.queue_index, pick.task_index, pick.is_suspect, array_agg(pick.job_id) AS wanted,
      min(pick.rank) AS min_rank, max(pick.rank) AS max_rank,
      min(pick.job_run_at) AS earliest, min(pick.job_requeues) AS fewest_requeues, min(pick.job_id) AS lowest_id
    FROM pick_jobs(
      request, queues, tasks, group_queues, group_tasks, remaining, picked_count, takes_suspect, skipped) AS pick
    GROUP BY 1, 2, 3
  ) AS part, LATERAL (
    SELECT coalesce(array_agg(row_id), '{}'), array_agg(id), coalesce(sum(size), 0), count(key_per) > 0
    FROM (
      SELECT ctid AS row_id, id, octet_length(input) AS size, key_per FROM jobs
      WHERE status = 'ready' AND queue = queues[part.queue_index] AND task = tasks[part.task_index]
        AND (losses >= 2) = part.is_suspect
        AND (-priority, run_at, requeues, id) >= (part.min_rank, part.earliest, part.fewest_requeues, part.lowest_id)
        AND -priority <= part.max_rank AND NOT is_overdue(jobs, now_ms)
        AND (skips_none OR id NOT IN (SELECT unnest(skipped)))
      ORDER BY -priority, run_at, requeues, id LIMIT cardinality(part.wanted) FOR UPDATE SKIP LOCKED
    ) AS locked
  ) AS got;
END $$;
