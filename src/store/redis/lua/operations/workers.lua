-- needs: rules/lifecycle
-- Workers, their leases and their inboxes.

local function inboxKey(worker) return PREFIX .. 'inbox:' .. worker end

local function allWorkers()
  local workers = call('HVALS', WORKERS)
  for index, packed in ipairs(workers) do workers[index] = cmsgpack.unpack(packed) end
  table.sort(workers, function(a, b) return a.serial > b.serial end)
  return workers
end

-- Pairs of an id and a claim, by rising id.
local function runningClaims(worker)
  local claims, flat = {}, call('HGETALL', leasesKey(worker))
  for index = 1, #flat, 2 do
    if flat[index + 1] ~= '0' then
      claims[#claims + 1] = { id = tonumber(flat[index]), claim = tonumber(flat[index + 1]) }
    end
  end
  table.sort(claims, function(a, b) return a.id < b.id end)
  return claims
end

local function deleteWorker(worker)
  call('HDEL', WORKERS, worker)
  call('UNLINK', inboxKey(worker))
end

-- Ends the leases with these fields of `leasesKey`, in order of id and claim. With `shouldEnd`, it ends only
-- those for which that is true. `handleJob` ends a lease that is not detached. Returns false if there were too
-- many for one step.
local function endLeases(fields, handleJob, shouldEnd)
  local leases, count = {}, #fields
  table.sort(fields)
  for index = count, STEP + 1, -1 do fields[index] = nil end
  jobs.fetch(fields)
  for index, field in ipairs(fields) do
    local id, claim = field:match('^(%d+):?(%d*)$')
    local job = claim == '' and jobs.get(id)
    leases[index] = { id = id, claim = job and job.claims or tonumber(claim), job = job, field = field }
  end
  table.sort(leases, function(a, b) return a.id < b.id or (a.id == b.id and a.claim < b.claim) end)
  for _, lease in ipairs(leases) do
    local record = lease.job or detachedLeases.get(lease.field)
    if not shouldEnd or shouldEnd(leaseName(lease.id, lease.claim), record.round) then
      if lease.job then handleJob(record) else endDetachedLease(record) end
    end
  end
  return count <= STEP
end

function operations.heartbeat(args)
  local worker = args.worker
  local known = call('HGET', WORKERS, worker.id)
  known = known and cmsgpack.unpack(known)
  worker.serial = known and known.serial or redis.call('HINCRBY', META, 'lastSerial', 1)
  worker.started, worker.lastHeartbeat = known and known.started or now, now
  call('HSET', WORKERS, worker.id, cmsgpack.pack(worker))

  local held, unconfirmed, flat = toSet(args.holding), {}, call('HGETALL', leasesKey(worker.id))
  for index = 1, #flat, 2 do
    local field = flat[index]
    if not held[field .. ':' .. flat[index + 1]] and not held[field] then unconfirmed[#unconfirmed + 1] = field end
  end
  local function neverArrived(name, round) return round <= args.round and not held[name] end
  -- Transition: unclaim
  endLeases(unconfirmed, function(job) releaseJob(job, 'unstarted') end, neverArrived)
end

function operations.inbox(args)
  local commands, done = {}, toSet(args.done)
  for _, json in ipairs(call('LRANGE', inboxKey(args.worker), 0, -1)) do
    local command = cjson.decode(json)
    if done[command.id] then
      call('LREM', inboxKey(args.worker), 1, json)
    else
      commands[#commands + 1] = command
    end
  end
  return { commands = commands, running = runningClaims(args.worker) }
end

function operations.broadcast(args)
  local wanted, json, count = args.workers and toSet(args.workers), encode(args.command), 0
  for _, worker in ipairs(call('HKEYS', WORKERS)) do
    if not wanted or wanted[worker] then
      call('RPUSH', inboxKey(worker), json)
      count, hints.inbox = count + 1, true
    end
  end
  return count
end

-- Returns whether it is done.
function operations.unregister(args)
  local ids = call('HKEYS', leasesKey(args.worker))
  -- Transition: interrupt
  local isDone = endLeases(ids, function(job) releaseJob(job, 'interrupted') end)
  if isDone then deleteWorker(args.worker) end
  return isDone
end

function operations.rescue(args)
  local lost, ids, rescued, more = {}, {}, 0, false
  for _, worker in ipairs(allWorkers()) do
    if worker.missingAfter <= args.steadyFor and now - worker.lastHeartbeat > worker.missingAfter then
      more = #ids >= STEP
      if more then break end
      lost[#lost + 1] = worker.id
      for _, id in ipairs(call('HKEYS', leasesKey(worker.id))) do ids[#ids + 1] = id end
    end
  end
  local isDone = endLeases(ids, function(job)
    if job.status ~= 'running' then return endLease(job) end
    rescued, job.losses = rescued + 1, job.losses + 1
    -- Transition: rescue
    if job.losses <= job.maxLosses then return releaseJob(job, 'interrupted') end
    endLease(job)
    -- Transition: failWorkerLost
    endJob(job, 'failed', nil, 'WORKER_LOST')
  end)
  if not isDone then return { workers = 0, jobs = rescued, more = true } end
  for _, worker in ipairs(lost) do deleteWorker(worker) end
  return { workers = #lost, jobs = rescued, more = more }
end

-- The workers with a serial below `before`, until together they have about `STEP` jobs.
function operations.workers(args)
  local workers, budget = {}, STEP
  for _, worker in ipairs(allWorkers()) do
    if worker.serial < args.before then
      if budget <= 0 then return { workers = workers, more = true } end
      worker.jobs = runningClaims(worker.id)
      for index, claim in ipairs(worker.jobs) do worker.jobs[index] = claim.id end
      workers[#workers + 1], budget = worker, budget - 1 - #worker.jobs
    end
  end
  return { workers = workers, more = false }
end
