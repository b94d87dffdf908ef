-- needs: lanes family
-- How a job moves between statuses, and what follows from that for its key and its relatives.

local EXPIRIES = PREFIX .. 'expiries'
local WORKERS = PREFIX .. 'workers'
local function uniqueKey(name) return PREFIX .. 'unique:' .. name end

-- By task, how many leases there are. By worker, each leased job's claim, or 0 once it is cancelled.
local LEASE_COUNTS = PREFIX .. 'lease-counts'
local leasesKeys = {}
local function leasesKey(worker)
  leasesKeys[worker] = leasesKeys[worker] or PREFIX .. 'leases:' .. worker
  return leasesKeys[worker]
end

local leaseChanges, endings = {}, {}
table.insert(beforeCommit, function()
  for task, change in pairs(leaseChanges) do
    if change ~= 0 then addTo(LEASE_COUNTS, task, change) end
  end
  for status, count in pairs(endings) do
    addTo(HISTORY, status .. ':' .. exact(now - now % HOUR), count)
  end
end)

local function leaseCount(task)
  return tonumber(call('HGET', LEASE_COUNTS, task) or 0) + (leaseChanges[task] or 0)
end

-- The newest unfinished job with this unique name.
local function twinOf(unique)
  local id = unique and call('ZRANGE', uniqueKey(unique), -1, -1)[1]
  return id and jobs.get(id)
end

local function setExpiry(job, expires)
  if expires then
    write('ZADD', EXPIRIES, expires, job.id)
    hints.ready = true
  elseif job.expires then
    write('ZREM', EXPIRIES, job.id)
  end
  job.expires = expires
end

-- Takes a job out of the indexes of unfinished jobs.
local function close(job)
  if job.unique then write('ZREM', uniqueKey(job.unique), job.id) end
  if job.maker then write('ZREM', madeKey(job.maker), job.id) end
  if job.expires then write('ZREM', EXPIRIES, job.id) end
  hints.ended = true
end

local function conclude(job, status, result, failure)
  close(job)
  job.finished, job.failure = now, failure
  setStatus(job, status)
  if result then write('HSET', RESULTS, job.id, result) end
  if job.round then
    write('HSET', leasesKey(job.worker), job.id, '0')
    hints.inbox = true
  else
    leaveKey(job)
  end
  tellChildren(job, verdictOf(job))
  if status == 'cancelled' then
    cancelMade(job.id, result)
  else
    endings[status] = (endings[status] or 0) + 1
  end
end

-- Gives a job that is to wait the status that its parents, time and key call for.
local function place(job)
  local heedsParents = job.hasParents and not job.started
  if heedsParents and job.bad > 0 and not job.lax then
    conclude(job, 'failed', nil, 'PARENT_FAILED')
  elseif heedsParents and job.open > 0 then
    setStatus(job, 'blocked')
    leaveKey(job)
  elseif job.runAt > now then
    setStatus(job, 'delayed')
  elseif job.key then
    park(job)
  else
    setStatus(job, 'ready')
  end
end

-- Makes a new or ended job an unfinished one.
local function open(job)
  if job.unique then write('ZADD', uniqueKey(job.unique), '0', job.id) end
  if job.maker then write('ZADD', madeKey(job.maker), '0', job.id) end
  if job.finished then
    write('HDEL', RESULTS, job.id)
    job.finished, job.failure = nil, nil
  end
  tellChildren(job, 'open')
  if job.expires then setExpiry(job, job.expires) end
  place(job)
end

-- For a job whose counts of parents have changed.
local function reconsider(job)
  if isUnstarted(job) then
    local isHeldUp = job.open > 0 or (job.bad > 0 and not job.lax)
    if isHeldUp or job.status == 'blocked' then place(job) end
  elseif job.failure == 'PARENT_FAILED' and job.bad == 0 and not twinOf(job.unique) then
    open(job)
  end
end

local function start(job, request, task)
  if job.expires then write('ZREM', EXPIRIES, job.id) end
  setStatus(job, 'running')
  job.started, job.claims = now, job.claims + 1
  job.worker, job.round, job.maxLosses = request.worker, request.round, task.maxLosses
  write('HSET', leasesKey(job.worker), job.id, exact(job.claims))
  leaseChanges[job.task] = (leaseChanges[job.task] or 0) + 1
  if task.rate then countClaim('task:' .. job.task, task.rate, job) end
  if job.key then passKey(job) end
end

local function endLease(job)
  if not job.round then return end
  job.round, job.maxLosses = nil, nil
  jobs.save(job)
  write('HDEL', leasesKey(job.worker), job.id)
  leaseChanges[job.task] = (leaseChanges[job.task] or 0) - 1
  if job.finished then leaveKey(job) end
end

-- Ends a lease and, if the job was running, has it wait again.
local function release(job, delay)
  endLease(job)
  if job.status ~= 'running' then return end
  job.runAt = now + delay
  place(job)
end
