-- needs: rules/lifecycle data/stages data/readers
-- on demand: insertions
-- Adds jobs: a small insertion at once, and a staged one part by part. operations/enqueue.ts describes staging.

-- The ids that one script gives out follow the last id or `timeAsId`, whichever is higher. Adding a job takes
-- more than a microsecond, so the time is above every earlier id. That stays true even if the server has lost
-- its data or gone back to older data without anyone noticing.
local lastId, added = nil, 0
table.insert(finalizers, function()
  if added == 0 then return end
  redis.call('HSET', META, 'lastId', formatNumber(lastId + added))
  redis.call('HINCRBY', META, 'enqueued', added)
end)

local function clearMaker(job)
  write('ZREM', madeKey(job.maker), job.id)
  write('ZREM', lendableKey(job.maker, getGroup(job.queue, job.task)), job.id)
  job.maker = nil
  jobs.save(job)
end

-- Finds the unfinished duplicate of an entry, updates it as `NewJob.uniqueMode` requires, and returns it.
-- Returns nil if the entry must be added. An entry in the mode `keep` has no `uniqueMode`.
local function mergeDuplicate(entry, isTick)
  local duplicate = findDuplicate(entry.unique)
  if not duplicate or isOverdue(duplicate) or (entry.uniqueMode and not isUnstarted(duplicate)) then return nil end
  if duplicate.maker and duplicate.maker ~= entry.maker then clearMaker(duplicate) end
  if duplicate.expires and isUnstarted(duplicate) and not isTick then
    setExpiry(duplicate, entry.expires and math.max(resolveTime(entry.expires), duplicate.expires))
    jobs.save(duplicate)
  end
  if (entry.lax or not entry.parents) and duplicate.hasParents and isUnstarted(duplicate) then
    duplicate.lax = true
    jobs.save(duplicate)
  end
  if not entry.uniqueMode then return duplicate end
  setText(INPUTS, duplicate.id, entry.input)
  setInputSize(duplicate, #(entry.input or ''))
  jobs.save(duplicate)
  if entry.uniqueMode == 'debounce' then
    -- Transition: debounce
    setStatus(duplicate, 'blocked', dueAt(entry.runAt))
    leaveKey(duplicate)
    placeJob(duplicate)
  end
  return duplicate
end

-- Adds the edges from a job to its parents. A parent is an id, or a number for the position of a sibling.
-- `scope` describes the insertion:
--   * `ids`: the ids of its jobs, by position;
--   * `stage`: its name, if it is staged;
--   * `reader`: the reader's mark, if it is a step of a running job;
--   * `isTick`: whether it writes a schedule.
local function addParents(job, parents, scope)
  local edges = {}
  for index, parent in ipairs(parents) do
    if type(parent) == 'number' then
      parents[index] = scope.ids[parent] or call('HGET', stageKey(scope.stage), parent)
    end
    edges[index] = job.id .. parents[index]
  end
  jobs.fetch(parents)
  local existing, seen = job.hasParents and getFields(EDGES, edges) or {}, {}
  for index, id in ipairs(parents) do
    if not existing[index] and not seen[id] then
      seen[id] = true
      local parent = jobs.get(id)
      local verdict = parent and toVerdict(parent) or call('HGET', pinsKey(scope.stage), id)
      addEdge(job, id, verdict == 'good' and 'good' or parent and verdict or 'bad')
    end
  end
end

-- Adds a new job. The entry itself becomes the job's record, without the fields that are stored elsewhere.
local function addJob(entry, scope)
  if not lastId then
    lastId = tonumber(redis.call('HGET', META, 'lastId'))
    lastId = math.max(lastId, timeAsId(lastId))
  end
  added = added + 1
  local job = jobs.add(string.format('%016d', lastId + added), entry)
  job.created, job.runAt = now, job.runAt and dueAt(job.runAt) or now
  if job.input then
    write('HSET', INPUTS, job.id, job.input)
    if #job.input > SMALL_INPUT then setInputSize(job, #job.input) end
    job.input = nil
  end
  if job.expires then job.expires = resolveTime(job.expires) end
  if job.unique then job.uniqueMode, job.uniqueFor = nil, nil end
  addToFilterIndexes(job)
  if job.notes then
    for _, note in ipairs(job.notes) do setNote(job, note[1], note[2]) end
    job.notes = nil
  end
  if job.parents then
    addParents(job, job.parents, scope)
    -- Parents that will arrive in later parts count as one open parent, which keeps the job blocked.
    if job.continues then job.linking, job.open = scope.stage, job.open + 1 end
    job.parents, job.continues = nil, nil
  end
  -- Transition: enqueue
  openJob(job)
  return job
end

-- Finds the job that takes an entry's place, or else adds the entry, by the rules of `NewJob.uniqueFor`. Returns
-- the job's id, and whether it existed.
local function findOrAdd(entry, scope)
  local name, period = entry.unique, entry.uniqueFor
  local duplicate = name and mergeDuplicate(entry, scope.isTick)
  local hasPeriod = period and tonumber(call('ZSCORE', UNIQUE_PERIODS, name) or now) > now
  local existing = duplicate and duplicate.id or hasPeriod and call('GET', uniquePeriodKey(name))
  local id = existing or addJob(entry, scope).id
  if period and period > 0 and not hasPeriod then
    call('SET', uniquePeriodKey(name), id)
    write('ZADD', UNIQUE_PERIODS, formatNumber(now + period), name)
  end
  return id, existing
end

-- Adds more parents to a job that has too many for one part.
local function addMoreParents(entry, scope)
  local job = jobs.get(call('HGET', stageKey(scope.stage), entry.extends))
  if not job or job.linking ~= scope.stage then return end
  addParents(job, entry.parents, scope)
  if not entry.continues then
    job.linking = nil
    countVerdict(job, 'open', -1)
  end
  applyParentChange(job)
end

-- Applies entries, and returns their ids. It also appends the ids to `ranges` as pairs: a first id and the
-- number of consecutive new jobs, or the id of a duplicate and 0.
local function insert(entries, scope, ranges)
  local ids = {}
  for _, entry in ipairs(entries) do
    if entry.extends then
      addMoreParents(entry, scope)
    else
      local position = entry.position
      if position then entry.position = nil end
      local id, duplicate = findOrAdd(entry, scope)
      local job = scope.reader and jobs.get(id)
      if job then addReader(job, scope.reader) end
      local last = #ranges
      if not duplicate and last > 0 and ranges[last] > 0 then
        ranges[last] = ranges[last] + 1
      else
        ranges[last + 1], ranges[last + 2] = tonumber(id), duplicate and 0 or 1
      end
      ids[#ids + 1] = id
      if position then scope.ids[position] = id end
      if position and scope.stage then
        write('HSET', stageKey(scope.stage), position, id)
        write('HSET', pinsKey(scope.stage), id, 'open')
      end
    end
  end
  return ids
end

local function withoutPadding(ids)
  return (table.concat(ids, ','):gsub('%f[%d]0+', ''))
end

-- Applies the next part of a committed stage.
local function applyPart(stage)
  local key = stageKey(stage)
  local part = call('HINCRBY', key, 'applied', 1)
  local ranges = {}
  local entries = cjson.decode(call('HGET', partsKey(stage), part))
  local makerId, step, isTick = unpack(call('HMGET', key, 'maker', 'step', 'isTick'))
  local maker = makerId and jobs.get(makerId)
  local scope = { stage = stage, ids = {}, reader = maker and readerMark(maker), isTick = isTick }
  local ids = insert(entries, scope, ranges)
  call('HDEL', partsKey(stage), part)
  call('RPUSH', answersKey(stage), encode(ranges))

  if maker and #ids > 0 then call('APPEND', PREFIX .. 'ids:' .. stage, ',' .. withoutPadding(ids)) end
  if maker and maker.status == 'cancelled' then cancelMadeLater(makerId, call('HGET', RESULTS, makerId)) end
  if call('EXISTS', partsKey(stage)) == 1 then return end

  if maker then
    setStep(maker, step, '[' .. call('GETRANGE', PREFIX .. 'ids:' .. stage, 1, -1) .. ']')
    maker.unfolding = nil
  end
  for _, used in ipairs({ key, pinsKey(stage), PREFIX .. 'ids:' .. stage }) do call('UNLINK', used) end
  call('PEXPIRE', answersKey(stage), TOKEN_TTL)
  call('ZREM', STAGES_WITH_PINS, stage)
  call('ZREM', COMMITTED_STAGES, stage)
end

return { insert = insert, applyPart = applyPart, withoutPadding = withoutPadding }
