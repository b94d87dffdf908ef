-- needs: lifecycle pins
-- Changes to stored jobs: updates, cancellations, retries by hand, removal and pruning.

local function each(items, change)
  local answers = {}
  for index, item in ipairs(items) do answers[index] = change(item) end
  return answers
end

function operations.update(args)
  return each(args.updates, function(update)
    local job = jobs.get(update.id)
    if not job or (update.claim and not runningUnder(update.id, update.claim)) then return false end
    for _, note in ipairs(update.notes or {}) do setNote(job, note.name, note.json) end
    if update.step then setStep(job, update.step[1], update.step[2]) end
    if update.progress then
      job.progress = update.progress
      jobs.save(job)
    end
    return true
  end)
end

function operations.cancel(args)
  jobs.fetch(args.ids)
  return each(args.ids, function(id)
    local job = jobs.get(id)
    if not job or job.finished then return false end
    conclude(job, 'cancelled', args.reason)
    return true
  end)
end

local function refuseChange(job)
  if not job then return { refused = 'missing' } end
  if job.status == 'running' then return { refused = 'running' } end
end

local function refuseRetry(job, change)
  local unknown = change.parents and firstUnknown(change.parents)
  if unknown then return { refused = 'unknown-parent', id = tonumber(unknown) } end
  if change.isCycle then return { refused = 'cycle' } end
  local twin = job.finished and twinOf(job.unique)
  if twin then return { refused = 'not-unique', id = tonumber(twin.id) } end
  local hasBadParent = not change.parents and job.bad > 0
  for _, id in ipairs(change.parents or {}) do
    hasBadParent = hasBadParent or verdictOf(jobs.get(id)) == 'bad'
  end
  local isLax = change.lax or (change.lax == nil and job.lax)
  if hasBadParent and not isLax then return { refused = 'parent-failed' } end
end

local function retry(change)
  local job = jobs.get(change.id)
  local refusal = refuseChange(job) or refuseRetry(job, change)
  if refusal then return refusal end
  if job.status == 'finished' then call('UNLINK', stepsKey(job.id)) end
  if change.parents then
    unlink(job.id, -1)
    job.open, job.bad, job.linking = nil, nil, nil
    for _, id in ipairs(change.parents) do link(job, id, verdictOf(jobs.get(id))) end
    redis.call('HINCRBY', META, 'rewired', 1)
  end
  setStatus(job, nil)
  endLease(job)
  leaveKey(job)
  setExpiry(job, timeOf(change.expires) or (isUnstarted(job) and job.expires or nil))
  for _, field in ipairs({ 'policy', 'priority', 'queue', 'lax' }) do
    if change[field] ~= nil then job[field] = change[field] end
  end
  job.started, job.spent, job.losses, job.progress = nil, nil, nil, nil
  job.retries, job.retried, job.runAt = job.retries + 1, now, timeOf(change.runAt) or now
  open(job)
  return cjson.null
end

-- Whether new parents make a cycle was found out beforehand, in steps. That holds unless some job's
-- parents were changed since, in which case this returns false.
function operations.retry(args)
  if args.rewired and args.rewired ~= redis.call('HGET', META, 'rewired') then return false end
  return each(args.changes, retry)
end

-- How many more edges this script removes itself. `advance` removes the rest.
local edgesLeft = STEP

local function delete(job)
  local id = job.id
  for _, pins in ipairs(pinsOn(id)) do
    call('HSET', pins, id, job.status == 'finished' and 'good' or 'bad')
  end
  if not job.finished then tellChildren(job, 'bad') end
  close(job)
  setStatus(job, nil)
  endLease(job)
  leaveKey(job)
  if job.hasParents then
    edgesLeft = edgesLeft - unlink(id, edgesLeft)
    if edgesLeft == 0 then call('RPUSH', UNLINKING, id) end
  end
  if job.hasNotes then
    for _, name in ipairs(call('HKEYS', notesKey(id))) do write('ZREM', notedKey(name), id) end
    call('UNLINK', notesKey(id))
  end
  if job.hasSteps then call('UNLINK', stepsKey(id)) end
  if job.hasErrors then call('UNLINK', errorsKey(id)) end
  write('HDEL', INPUTS, id)
  write('HDEL', RESULTS, id)
  jobs.drop(job)
end

function operations.remove(args)
  jobs.fetch(args.ids)
  return each(args.ids, function(id)
    local job = jobs.get(id)
    local refusal = refuseChange(job)
    if not refusal then delete(job) end
    return refusal or cjson.null
  end)
end

-- Returns whether there may be more.
local function dropLapsed()
  for _, field in ipairs(call('HKEYS', HISTORY)) do
    if tonumber(field:match(':(.*)')) < now - 24 * HOUR then write('HDEL', HISTORY, field) end
  end
  call('ZREMRANGEBYSCORE', PINNING, '-inf', '(' .. NOW)
  local hasMoreRates = rates.drop(NOW)
  return holdsIn('lock').drop(NOW) or hasMoreRates
end

-- The cursor is how many of the oldest jobs are being kept and, if a step ended among the children
-- of the next one, that job and the last child seen.
function operations.prune(args)
  local kept, parent, after = (args.cursor or '0'):match('^(%d+):?(%d*):?(%d*)$')
  kept = tonumber(kept)
  local hasMore = dropLapsed()
  local removed, budget = 0, STEP
  local ids = call('ZRANGE', ENDED[args.state], kept, kept + STEP - 1)
  jobs.fetch(ids)
  for _, id in ipairs(ids) do
    local job = jobs.get(id)
    if job.finished > now - args.age then
      return { removed = removed, cursor = hasMore and exact(kept) or cjson.null }
    end
    local isNeeded = job.round or #pinsOn(id) > 0
    local seen = id == parent and after or ''
    while job.hasChildren and not isNeeded do
      if budget <= 0 then return { removed = removed, cursor = kept .. ':' .. id .. ':' .. seen } end
      local children = idsAfter(childrenKey(id), seen, 20)
      jobs.fetch(children)
      for _, childId in ipairs(children) do
        local child = not isNeeded and jobs.get(childId)
        if child and child.status ~= 'finished' then isNeeded = true end
      end
      budget, seen = budget - #children, children[20]
      if not seen then break end
    end
    if isNeeded then
      kept = kept + 1
    else
      delete(job)
      removed = removed + 1
    end
  end
  return { removed = removed, cursor = (hasMore or #ids == STEP) and exact(kept) or cjson.null }
end
