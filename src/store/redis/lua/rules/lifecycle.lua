-- needs: rules/job-keys data/edges data/endings
-- The status changes that all operations share, and their effects on a job's key, lease and children.
-- Where several transitions use one function, each caller cites its own.

local EXPIRIES = PREFIX .. 'expiries'
local WORKERS = PREFIX .. 'workers'
local function uniqueKey(name) return PREFIX .. 'unique:' .. name end

-- A lease is part of its job's record. If the job is cancelled and then retried or removed, the lease
-- is detached: it becomes a record of its own, named by the job's id and the claim.
local detachedLeases = onDemand(function() return createRecordCache(PREFIX .. 'detached-leases', {}) end)
local function leaseName(id, claim) return id .. ':' .. formatNumber(claim) end

-- `LEASE_COUNTS` has the number of leases by task. A worker's `leasesKey` is a hash whose fields are the ids of
-- its leased jobs and the names of its detached leases. The value is the claim if the job is running, and
-- otherwise 0.
local LEASE_COUNTS = PREFIX .. 'lease-counts'
local leasesKeys = {}
local function leasesKey(worker)
  leasesKeys[worker] = leasesKeys[worker] or PREFIX .. 'leases:' .. worker
  return leasesKeys[worker]
end

local leaseChanges, endedCounts = {}, {}
table.insert(finalizers, function()
  for task, change in pairs(leaseChanges) do
    if change ~= 0 then addToCount(LEASE_COUNTS, task, change) end
  end
  for status, count in pairs(endedCounts) do
    addToCount(HISTORY, status .. ':' .. formatNumber(now - now % HOUR), count)
  end
end)

local function leaseCount(task)
  return tonumber(call('HGET', LEASE_COUNTS, task) or 0) + (leaseChanges[task] or 0)
end

-- The newest unfinished job with this unique name.
local function findDuplicate(unique)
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

local function leaveKey(job, detachedLease)
  if job.turn then jobKeys.leave(job, detachedLease) end
end

-- Takes a job out of the indexes of unfinished jobs.
local function unindexUnfinished(job)
  if job.unique then write('ZREM', uniqueKey(job.unique), job.id) end
  if job.maker then write('ZREM', madeKey(job.maker), job.id) end
  if job.expires then write('ZREM', EXPIRIES, job.id) end
  hints.ended = true
end

-- Ends a job. One that is cancelled while it runs keeps its lease, and so its hold on its key.
local function endJob(job, status, result, failure)
  unindexUnfinished(job)
  job.finished, job.failure = now, failure
  setStatus(job, status)
  if result then write('HSET', RESULTS, job.id, result) end
  if job.round then
    write('HSET', leasesKey(job.worker), job.id, '0')
    hints.inbox = true
  else
    leaveKey(job)
  end
  if failure then recordEnding(job) end
  if job.hasChildren then propagateVerdictLater(job, toVerdict(job)) end
  if status == 'cancelled' then
    cancelMadeLater(job.id, result)
  else
    endedCounts[status] = (endedCounts[status] or 0) + 1
  end
end

-- Gives a waiting job the status that follows from its parents, `runAt` and key. This is the "placement" of the
-- transition table.
local function placeJob(job)
  local dependsOnParents = job.hasParents and not job.started
  if dependsOnParents and job.bad > 0 and not job.lax then
    endJob(job, 'failed', nil, 'PARENT_FAILED')
  elseif dependsOnParents and job.open > 0 then
    setStatus(job, 'blocked')
    leaveKey(job)
  elseif job.runAt > now then
    setStatus(job, 'delayed')
  elseif job.key then
    jobKeys.park(job)
  else
    setStatus(job, 'ready')
  end
end

-- Makes a delayed job due now.
local function runEarly(job)
  job.runAt = now
  -- Transition: runEarly
  placeJob(job)
end

-- Adds a new or ended job to the indexes of unfinished jobs, and places it.
local function openJob(job)
  if job.unique then write('ZADD', uniqueKey(job.unique), '0', job.id) end
  if job.maker then write('ZADD', madeKey(job.maker), '0', job.id) end
  if job.finished then
    write('HDEL', RESULTS, job.id)
    job.finished, job.failure = nil, nil
  end
  if job.hasChildren then propagateVerdictLater(job, 'open') end
  if job.expires then setExpiry(job, job.expires) end
  placeJob(job)
end

-- Updates the status of a job whose counts of open and bad parents have changed.
local function applyParentChange(job)
  if isUnstarted(job) then
    local cannotStart = job.open > 0 or (job.bad > 0 and not job.lax)
    -- Transition: parentChanged
    if cannotStart or job.status == 'blocked' then placeJob(job) end
  elseif job.failure == 'PARENT_FAILED' and job.bad == 0 and not findDuplicate(job.unique) then
    -- Transition: retryWithParent
    openJob(job)
  end
end

-- `operations.open` in operations/store.lua explains this.
claimFloor = tonumber(claimFloor)

local function startJob(job, request, task)
  if job.expires then write('ZREM', EXPIRIES, job.id) end
  -- Transition: claim
  setStatus(job, 'running')
  if job.started then job.startedBefore = job.started end
  if claimFloor and job.claims < claimFloor and tonumber(job.id) <= claimFloor then job.claims = claimFloor end
  job.started, job.claims = now, job.claims + 1
  job.worker, job.round, job.maxLosses = request.worker, request.round, task.maxLosses
  write('HSET', leasesKey(job.worker), job.id, formatNumber(job.claims))
  leaseChanges[job.task] = (leaseChanges[job.task] or 0) + 1
  if task.rate then rates.countClaim('task:' .. job.task, task.rate) end
  if job.key then jobKeys.onClaimed(job) end
end

local function clearLease(job)
  job.round, job.maxLosses = nil, nil
  if job.startedBefore then job.startedBefore = nil end
  jobs.save(job)
  write('HDEL', leasesKey(job.worker), job.id)
end

local function endLease(job)
  clearLease(job)
  leaseChanges[job.task] = (leaseChanges[job.task] or 0) - 1
  if job.finished then leaveKey(job) end
end

local function endDetachedLease(lease)
  write('HDEL', leasesKey(lease.worker), lease.id)
  leaseChanges[lease.task] = (leaseChanges[lease.task] or 0) - 1
  if lease.heldKey then jobKeys.releaseHold(lease.heldKey) end
  detachedLeases.drop(lease)
end

-- Takes a job out of every index and out of its key, and detaches its lease if it has one.
local function detachJob(job)
  setStatus(job, nil)
  if not job.round then return leaveKey(job) end
  local name = leaseName(job.id, job.claims)
  local lease = detachedLeases.add(name, { task = job.task, worker = job.worker, round = job.round })
  clearLease(job)
  write('HSET', leasesKey(job.worker), name, '0')
  leaveKey(job, lease)
end

-- Ends a lease and, if the job was running, makes it wait again. `delayOrCause` is a number of milliseconds or
-- a `ReleaseCause`.
local function releaseJob(job, delayOrCause)
  local startedBefore = job.startedBefore
  endLease(job)
  if job.status ~= 'running' then return end
  if delayOrCause == 'unstarted' then
    rates.uncountClaim('task:' .. job.task, job.started)
    if job.key then jobKeys.onUnclaimed(job) end
    job.started = startedBefore
    if job.expires and not job.started then setExpiry(job, job.expires) end
  elseif delayOrCause ~= 'interrupted' then
    job.runAt, job.requeues = now + delayOrCause, job.requeues + 1
  end
  -- Transition: retryAttempt, snooze, postpone, interrupt, unclaim, rescue
  placeJob(job)
end
