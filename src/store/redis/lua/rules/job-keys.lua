-- needs: data/status rules/rates
-- on demand: jobKeys
-- The rules of `JobKey`: which jobs hold each key, and whose turn is next.

-- The state of each key, in the hash `lanes`. `holders` counts the jobs and detached leases that hold the key.
-- `groups` has an entry for each queue and task with jobs that wait for the key. In an entry, `admitted` is the
-- job that has been admitted and not yet claimed, and `lowestTurn` is at most the `effectiveTurn` of the first
-- parked job.
local records = createRecordCache(PREFIX .. 'lanes', { holders = 0, turns = 0 })

local function getState(name)
  local keyState = records.get(name) or records.add(name, {})
  keyState.groups = keyState.groups or {}
  records.save(keyState)
  return keyState
end

-- The state of a job's key, and the entry in it for the job's queue and task.
local function getEntry(job)
  local keyState, name = getState(job.key.name), getGroup(job.queue, job.task).name
  keyState.groups[name] = keyState.groups[name] or {}
  return keyState, keyState.groups[name]
end

-- When a key's hold has ended and its rate allows a claim again. Nil if a job with this key may start now.
local function availableAt(key)
  local heldUntil = holdEnd('key', key.name)
  if not key.rate or rates.remaining('key:' .. key.name, key.rate) > 0 then return heldUntil end
  return math.max(rates.nextLapse('key:' .. key.name, key.rate), heldUntil or 0)
end

local function delayIfUnavailable(job)
  local runAt = availableAt(job.key)
  -- Transition: delayForKeyRate
  if runAt then setStatus(job, 'delayed', runAt) end
  return runAt ~= nil
end

-- Delays the ready jobs of a key that has just used up its rate, or been put on hold.
local function delayAdmitted(keyState)
  for _, entry in pairs(keyState.groups) do
    local job = entry.admitted and jobs.get(entry.admitted)
    if job and job.status == 'ready' then delayIfUnavailable(job) end
  end
end

-- The turn by which a parked job is compared with those of other groups. It is 0 for a job that holds the key, so
-- that such a job never waits behind one that is waiting for its hold.
local function effectiveTurn(job)
  return job.holds and 0 or job.turn
end

-- The parked job with the lowest `effectiveTurn` among the groups that have no admitted job, and its entry.
local function nextParked(keyState)
  while true do
    local first, firstName, secondLowestTurn = nil, nil, math.huge
    for name, entry in pairs(keyState.groups) do
      local turn = not entry.admitted and entry.lowestTurn
      if turn and (not first or turn < first.lowestTurn) then
        first, firstName, secondLowestTurn = entry, name, first and first.lowestTurn or secondLowestTurn
      elseif turn then
        secondLowestTurn = math.min(secondLowestTurn, turn)
      elseif not entry.admitted then
        keyState.groups[name] = nil
      end
    end
    if not first then return nil end
    local id = call('ZRANGE', parkedKey(keyState.id, firstName), '0', '0')[1]
    local job = id and jobs.get(id)
    first.lowestTurn = job and effectiveTurn(job)
    if job and first.lowestTurn <= secondLowestTurn then return job, first end
  end
end

-- Admits as many parked jobs as the key allows.
local function admit(keyState)
  while true do
    local job, entry = nextParked(keyState)
    if not job or (not job.holds and keyState.holders >= job.key.concurrency) then break end
    if not job.holds then
      job.holds, keyState.holders = true, keyState.holders + 1
      write('ZADD', holdersKey(keyState.id), '0', job.id)
    end
    entry.admitted = job.id
    -- Transition: admit
    if not delayIfUnavailable(job) then setStatus(job, 'ready') end
  end
  if keyState.holders == 0 and not next(keyState.groups) then records.drop(keyState) end
end

local function markParked(job, entry)
  if entry.admitted == job.id then entry.admitted = nil end
  entry.lowestTurn = math.min(entry.lowestTurn or math.huge, effectiveTurn(job))
end

-- For `placeJob`: gives a job a turn if it has none, and parks it. The key may admit it at once.
local function park(job)
  local keyState, entry = getEntry(job)
  if not job.turn then
    keyState.turns = keyState.turns + 1
    job.turn = keyState.turns
  end
  setStatus(job, 'parked')
  markParked(job, entry)
  admit(keyState)
end

-- Updates the key of a job that has just been claimed.
local function onClaimed(job)
  if job.key.rate then rates.countClaim('key:' .. job.key.name, job.key.rate) end
  local keyState, own = getEntry(job)
  own.admitted = nil
  delayAdmitted(keyState)
  admit(keyState)
end

-- Updates the key of a job whose claim is undone: the later job that was admitted after that claim parks again.
local function onUnclaimed(job)
  rates.uncountClaim('key:' .. job.key.name, job.started)
  local _, entry = getEntry(job)
  local later = entry.admitted and jobs.get(entry.admitted)
  if not later or later.turn < job.turn then return end
  -- Transition: revokeAdmission
  setStatus(later, 'parked', math.min(later.runAt, now))
  markParked(later, entry)
end

-- Gives up the turn and hold of a job, which must not be parked. If `detachedLease` is given, it takes over the
-- hold.
local function leave(job, detachedLease)
  local keyState, entry = getEntry(job)
  if job.holds then
    write('ZREM', holdersKey(keyState.id), job.id)
    if detachedLease then detachedLease.heldKey = keyState.id else keyState.holders = keyState.holders - 1 end
  end
  if entry.admitted == job.id then entry.admitted = nil end
  job.turn, job.holds = nil, nil
  admit(keyState)
end

-- Gives up the hold of a detached lease that has ended.
local function releaseHold(name)
  local keyState = getState(name)
  keyState.holders = keyState.holders - 1
  admit(keyState)
end

-- Whether a job would be ready if it parked now.
local function wouldAdmit(job)
  if availableAt(job.key) then return false end
  local keyState, hasOthers = records.get(job.key.name), false
  if not keyState then return true end
  for name, entry in pairs(keyState.groups) do
    if entry.admitted == job.id then return true end
    hasOthers = hasOthers or entry.admitted or call('EXISTS', parkedKey(keyState.id, name)) == 1
  end
  return not hasOthers and (job.holds or keyState.holders < job.key.concurrency)
end

return {
  park = park, onClaimed = onClaimed, onUnclaimed = onUnclaimed, leave = leave,
  releaseHold = releaseHold, wouldAdmit = wouldAdmit, delayAdmitted = delayAdmitted, getState = getState,
  -- For migrate.lua.
  records = records, getEntry = getEntry, markParked = markParked, admit = admit,
}
