-- needs: rules/insert data/schedules
-- `Store.enqueue`, and the calls that upload and apply a staged insertion. operations/enqueue.ts describes
-- staging.

local function tokenKey(token) return PREFIX .. 'token:' .. token end

local function uploadKeys(stage)
  return { partsKey(stage), stageKey(stage), pinsKey(stage) }
end

local function discard(stage)
  for _, key in ipairs(uploadKeys(stage)) do call('UNLINK', key) end
  call('ZREM', STAGES_WITH_PINS, stage)
end

-- Fails if the server's memory is full. A full server refuses a script only at its first write, and only if
-- that command may use memory, so this makes such a write that changes nothing.
local function requireMemory()
  redis.call('HSETNX', META, 'version', version)
end

-- The answer for an insertion that must add nothing: a refusal, or the ids that its step added earlier.
-- Otherwise nil.
local function checkConditions(insertion, maker, stage)
  local step, schedule = insertion.step, insertion.schedule
  if step and not maker then return { refused = 'fenced' } end
  local earlier = step and call('HGET', stepsKey(maker.id), step.name)
  if earlier then return { step = earlier } end
  if schedule then
    local stored = call('HGET', SCHEDULES, schedule.name)
    if (stored and cjson.decode(stored).version or nil) ~= schedule.replaces then
      return { refused = 'changed' }
    end
  end
  local unknown = insertion.parents and firstMissingJob(insertion.parents)
    or insertion.parts and call('HGET', stageKey(stage), 'unknown')
  if unknown then return { refused = 'unknown-parent', id = tonumber(unknown) } end
end

local function saveSchedule(schedule)
  call('HSET', SCHEDULES, schedule.name, schedule.json)
  if schedule.nextRun then
    call('ZADD', NEXT_RUNS, schedule.nextRun, schedule.name)
  else
    call('ZREM', NEXT_RUNS, schedule.name)
  end
end

-- After this, the stage is certain to be applied: by its producer, or else by `advance`.
local function commit(stage, maker, step)
  for _, key in ipairs(uploadKeys(stage)) do call('PERSIST', key) end
  call('UNLINK', answersKey(stage))
  call('ZADD', COMMITTED_STAGES, NOW, stage)
  call('ZADD', STAGES_WITH_PINS, '+inf', stage)
  hints.ready = true
  if not maker then return end
  call('HSET', stageKey(stage), 'maker', maker.id, 'step', step.name)
  maker.unfolding = stage
  jobs.save(maker)
end

-- Returns a `Receipt` as its text. A staged insertion must be the last of the call, and the token is its
-- stage's name.
function operations.enqueue(args)
  local token = args.token
  local receipt = token and call('GET', tokenKey(token))
  if receipt then return {}, receipt end
  for _, insertion in ipairs(args.insertions) do
    local maker = insertion.step and jobs.get(insertion.step.id)
    if maker and maker.unfolding then return { pendingStage = maker.unfolding } end
    if insertion.parts and call('HLEN', partsKey(token)) ~= insertion.parts then
      return { lapsed = true }
    end
  end
  requireMemory()

  local ranges, declined = {}, {}
  for index, insertion in ipairs(args.insertions) do
    local step = insertion.step
    local maker = step and getRunningJob(step.id, step.claim)
    local answer = checkConditions(insertion, maker, token)
    if answer then
      declined[#declined + 1] = { index - 1, answer }
      if insertion.parts then discard(token) end
    elseif insertion.parts then
      commit(token, maker, step)
      if insertion.schedule then call('HSET', stageKey(token), 'isTick', 1) end
    else
      local scope = { ids = {}, reader = maker and readerMark(maker), isTick = insertion.schedule ~= nil }
      local ids = insertions.insert(insertion.jobs, scope, ranges)
      if step then setStep(maker, step.name, '[' .. insertions.withoutPadding(ids) .. ']') end
    end
    if insertion.schedule and not answer then saveSchedule(insertion.schedule) end
  end
  receipt = encode({ ranges, declined })
  if token then call('SET', tokenKey(token), receipt, 'PX', TOKEN_TTL) end
  return {}, receipt
end

-- Stores one part until the commit, or for `ttl` milliseconds. Returns false if the stage is already
-- committed.
function operations.upload(args)
  local stage = args.stage
  if call('EXISTS', tokenKey(stage)) == 1 or call('ZSCORE', COMMITTED_STAGES, stage) then return false end
  requireMemory()
  call('HSET', partsKey(stage), args.part, ARGV[4])
  local unknown = firstMissingJob(args.parents)
  if unknown then call('HSETNX', stageKey(stage), 'unknown', unknown) end
  for _, id in ipairs(args.parents) do write('HSET', pinsKey(stage), id, 'open') end
  for _, key in ipairs(uploadKeys(stage)) do call('PEXPIRE', key, args.ttl) end
  call('ZADD', STAGES_WITH_PINS, now + args.ttl, stage)
  return true
end

-- Deletes an upload, unless it is committed.
function operations.discard(args)
  if not call('ZSCORE', COMMITTED_STAGES, args.stage) then discard(args.stage) end
end

-- Applies the next part of a stage. When none is left it returns true, and the id ranges of each part.
function operations.applyPart(args)
  if call('ZSCORE', COMMITTED_STAGES, args.stage) then
    insertions.applyPart(args.stage)
    return false
  end
  return true, call('LRANGE', answersKey(args.stage), 0, -1)
end
