-- needs: rules/insert
-- `Store.advance`: the work that follows from time passing and from other operations. Each `Step` function
-- takes a budget of jobs or edges, and returns how much of it was used, or nil if there was nothing to do.

-- The lowest score in a sorted set of times, or infinity if it is empty.
local function firstTime(key)
  return tonumber(call('ZRANGE', key, '0', '0', 'WITHSCORES')[2]) or math.huge
end

-- By key, the result of the latest `firstTime`. `exchange` reuses it for `nextDue`.
local firstTimes = {}

local function forEachDue(key, budget, handle)
  firstTimes[key] = firstTime(key)
  if firstTimes[key] > now then return 0 end
  local ids = call('ZRANGE', key, '-inf', NOW, 'BYSCORE', 'LIMIT', 0, budget)
  jobs.fetch(ids)
  for _, id in ipairs(ids) do handle(jobs.get(id)) end
  return #ids
end

local function expire(job)
  -- Transition: expire
  endJob(job, 'failed', nil, 'EXPIRED')
end

-- Cancels the unfinished jobs whose maker has been cancelled, for one maker.
local function cancelMadeStep(budget)
  local maker = call('LINDEX', CANCELLED_MAKERS, 0)
  if not maker then return nil end
  local reason = call('HGET', REASONS, maker)
  -- Each job gets a copy of the reason, so a long reason allows fewer jobs.
  local maxJobs = math.min(budget, math.ceil(MAX_ANSWER_BYTES / (#reason + 1)))
  local ids = idsAfter(madeKey(maker), nil, maxJobs)
  if #ids < maxJobs then
    call('LPOP', CANCELLED_MAKERS)
    call('HDEL', REASONS, maker)
  end
  jobs.fetch(ids)
  if reason == '' then reason = nil end
  for _, id in ipairs(ids) do
    -- Transition: cancelWithMaker
    endJob(jobs.get(id), 'cancelled', reason)
    recordEnding(jobs.get(id), reason)
  end
  return #ids < maxJobs and #ids or budget
end

-- Passes one parent's verdict to its children. If the step cannot reach them all, it appends the id of the last
-- child reached to the stored verdict, and the next step continues from there.
local function propagateVerdictStep(budget)
  local parent = call('LINDEX', PENDING_VERDICTS, 0)
  if not parent then return nil end
  local verdict, after = call('HGET', VERDICTS, parent):match('^(%a+)(%d*)$')
  local ids = idsAfter(childrenKey(parent), after, budget)
  if #ids < budget then
    call('LPOP', PENDING_VERDICTS)
    call('HDEL', VERDICTS, parent)
  else
    call('HSET', VERDICTS, parent, verdict .. ids[#ids])
  end
  local edges = {}
  for index, id in ipairs(ids) do edges[index] = id .. parent end
  jobs.fetch(ids)
  for index, oldVerdict in ipairs(getFields(EDGES, edges)) do
    local child = jobs.get(ids[index])
    if child then
      write('HSET', EDGES, edges[index], verdict)
      countVerdict(child, oldVerdict, -1)
      countVerdict(child, verdict, 1)
      applyParentChange(child)
    end
  end
  return #ids
end

-- Deletes the remaining edges from a removed job to its parents.
local function deleteEdgesStep(budget)
  local id = call('LINDEX', PENDING_EDGE_DELETES, 0)
  if not id then return nil end
  local count = deleteParentEdges(id, budget)
  if count < budget then call('LPOP', PENDING_EDGE_DELETES) end
  return count
end

-- Applies one part of the oldest committed stage.
local function applyPartStep()
  local stage = call('ZRANGE', COMMITTED_STAGES, 0, 0)[1]
  if not stage then return nil end
  insertions.applyPart(stage)
  return STEP
end

-- One step of `Store.advance`. Returns whether there may be more to do.
local function advance()
  local budget = STEP
  while budget > 0 do
    local used = forEachDue(EXPIRIES, budget, expire)
    -- Transition: endDelay
    if used == 0 then used = forEachDue(DELAYED, budget, placeJob) end
    if used == 0 then
      if redis.call('EXISTS', CANCELLED_MAKERS, PENDING_VERDICTS, PENDING_EDGE_DELETES, COMMITTED_STAGES) == 0 then
        return false
      end
      used = cancelMadeStep(budget) or propagateVerdictStep(budget) or deleteEdgesStep(budget) or applyPartStep()
    end
    budget = budget - math.max(used, 1)
  end
  return true
end
