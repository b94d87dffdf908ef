-- needs: data/records
-- A job is a reader of the jobs that its steps have enqueued. They are not pruned until it has finished.
--
-- A job has a mark for each of its readers: the reader's id, followed by how often the reader's steps had been
-- cleared. So a reader that is removed, or whose steps are cleared, need not update the jobs that it read. The
-- first mark is in the job's record, and any others are in a sorted set.

local function readersKey(id) return PREFIX .. 'readers:' .. id end

local function readerMark(reader)
  return reader.id .. (reader.stepClears or '')
end

local function addReader(job, mark)
  if job.reader == mark then return end
  if job.reader then
    job.hasMoreReaders = true
    write('ZADD', readersKey(job.id), '0', mark)
  else
    job.reader = mark
  end
  jobs.save(job)
end

local function clearSteps(job)
  call('UNLINK', stepsKey(job.id))
  job.hasSteps, job.stepClears = nil, (job.stepClears or 0) + 1
end

-- Once this is false for a mark it stays false, since a finished job loses its steps when it is retried.
local function isStillReading(mark)
  local reader = jobs.get(mark:sub(1, 16))
  return reader and reader.status ~= 'finished' and readerMark(reader) == mark
end
