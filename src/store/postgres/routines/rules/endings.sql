-- Records of the jobs that the store has ended by itself. No worker reports these jobs, so without the records
-- no process would emit their events.

-- Records that these jobs have ended. A record is kept until it is taken, or for a day.
CREATE OR REPLACE FUNCTION record_endings(ids bigint[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  INSERT INTO job_endings (lapses, job, queue, task, failure, reason)
  SELECT finished + 24 * :HOUR, id, queue, task, failure, result FROM jobs WHERE id = ANY (ids) ORDER BY id;
END $$;

-- `Store.takeEndings`. Returns the oldest record, and more while their reasons fit in one answer.
CREATE OR REPLACE FUNCTION take_endings() RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  answer json;
BEGIN
  WITH oldest AS (
    SELECT ctid AS row_id, lapses, serial, coalesce(octet_length(reason), 0) AS bytes FROM job_endings
    ORDER BY lapses, serial LIMIT :STEP FOR UPDATE SKIP LOCKED
  ), measured AS (
    SELECT row_id, sum(bytes) OVER (ORDER BY lapses, serial) - bytes AS bytes_before FROM oldest
  ), taken AS (
    DELETE FROM job_endings WHERE ctid = ANY (ARRAY(SELECT row_id FROM measured WHERE bytes_before < :MAX_ANSWER_BYTES))
    RETURNING *
  )
  SELECT json_agg(
    json_build_object('id', job, 'queue', queue, 'task', task, 'failure', failure, 'reason', reason)
    ORDER BY lapses, serial)
  INTO answer FROM taken;
  RETURN coalesce(answer, '[]');
END $$;
