-- needs: rules/retry data/stages
-- Changes to stored jobs: updates, cancellations, retries by hand, removal and pruning. Also `takeEndings`.

local function map(items, change)
  local answers = {}
  for index, item in ipairs(items) do answers[index] = change(item) end
  return answers
end

function operations.update(args)
  return map(args.updates, function(update)
    local job = jobs.get(update.id)
    if not job or (update.claim and not (job.round and job.claims == update.claim)) then return false end
    local isNewStep = update.step and setStep(job, update.step[1], update.step[2])
    local isPaused = job.status == 'delayed' and job.started
    if isNewStep and isPaused and hasStep(job, update.wakeIfStep) then runEarly(job) end
    if update.claim and job.status ~= 'running' then return false end
    for _, note in ipairs(update.notes or {}) do setNote(job, note.name, note.json) end
    if update.progress then
      job.progress = update.progress
      jobs.save(job)
    end
    return true
  end)
end

function operations.cancel(args)
  jobs.fetch(args.ids)
  return map(args.ids, function(id)
    local job = jobs.get(id)
    if not job or job.finished then return false end
    -- Transition: cancel
    endJob(job, 'cancelled', args.reason)
    return true
  end)
end

local function changeRefusal(job)
  if not job then return { refused = 'missing' } end
  if job.status == 'running' then return { refused = 'running' } end
end

-- The client has already searched for cycles, in several calls. The counter `rewired` goes up whenever a job's
-- parents are replaced. If it has changed since that search, this does nothing and returns false.
function operations.retry(args)
  if args.rewired and args.rewired ~= redis.call('HGET', META, 'rewired') then return false end
  return map(args.changes, function(change)
    local job = jobs.get(change.id)
    local refusal = changeRefusal(job) or retries.refusal(job, change)
    if not refusal then retries.apply(job, change) end
    return refusal or cjson.null
  end)
end

-- How many more edges this script removes itself. `advance` removes the rest.
local edgesLeft = STEP

local function deleteJob(job)
  local id = job.id
  for _, pins in ipairs(findPins(id)) do
    call('HSET', pins, id, job.status == 'finished' and 'good' or 'bad')
  end
  if job.hasChildren and not job.finished then propagateVerdictLater(job, 'bad') end
  unindexUnfinished(job)
  removeFromFilterIndexes(job)
  -- Transition: remove
  detachJob(job)
  if job.hasParents then
    edgesLeft = edgesLeft - deleteParentEdges(id, edgesLeft)
    if edgesLeft == 0 then call('RPUSH', PENDING_EDGE_DELETES, id) end
  end
  if job.hasNotes then
    for _, name in ipairs(call('HKEYS', notesKey(id))) do write('ZREM', notedKey(name), id) end
    call('UNLINK', notesKey(id))
  end
  if job.hasSteps then call('UNLINK', stepsKey(id)) end
  if job.hasMoreReaders then call('UNLINK', readersKey(id)) end
  if job.hasErrors then call('UNLINK', errorsKey(id)) end
  write('HDEL', INPUTS, id)
  write('HDEL', RESULTS, id)
  jobs.drop(job)
end

function operations.remove(args)
  jobs.fetch(args.ids)
  return map(args.ids, function(id)
    local job = jobs.get(id)
    local refusal = changeRefusal(job)
    if not refusal then deleteJob(job) end
    return refusal or cjson.null
  end)
end

function operations.takeEndings()
  return (popEndings(math.huge))
end

-- Deletes expired history, pins, endings, rates, unique periods and locks. Returns whether there may be more.
local function dropLapsed()
  for _, field in ipairs(call('HKEYS', HISTORY)) do
    if tonumber(field:match(':(.*)')) < now - 24 * HOUR then write('HDEL', HISTORY, field) end
  end
  call('ZREMRANGEBYSCORE', STAGES_WITH_PINS, '-inf', '(' .. NOW)
  local _, hasMoreEndings = popEndings(now - 24 * HOUR)
  local hasMoreRates = dropLapsedNames(RATES, rateKeys, NOW)
  local hasMorePeriods = dropLapsedNames(UNIQUE_PERIODS, uniquePeriodKey, NOW)
  return dropLapsedNames(LOCKS, lockKey, NOW) or hasMoreRates or hasMorePeriods or hasMoreEndings
end

-- The cursor is the number of oldest jobs that must be kept. If a step stopped while checking the children of
-- the next job, the cursor also has that job's id and the last child checked.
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
      return { removed = removed, cursor = hasMore and formatNumber(kept) or cjson.null }
    end
    local isNeeded = job.round or #findPins(id) > 0 or (job.reader and isStillReading(job.reader))
    local seen = id == parent and after or ''
    while job.hasMoreReaders and not isNeeded do
      local mark = call('ZRANGE', readersKey(id), 0, 0)[1]
      if not mark then break end
      if budget <= 0 then return { removed = removed, cursor = formatNumber(kept) } end
      isNeeded, budget = isStillReading(mark), budget - 1
      if not isNeeded then call('ZREM', readersKey(id), mark) end
    end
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
      deleteJob(job)
      removed = removed + 1
    end
  end
  return { removed = removed, cursor = (hasMore or #ids == STEP) and formatNumber(kept) or cjson.null }
end
