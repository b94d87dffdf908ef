-- needs: rules/lifecycle data/readers
-- Migrates a store from schema version 1 to 2, one bounded step for each call.
--
-- The first step sets the version, after which every script of version 1 refuses to run. The field `migration`
-- of `meta` has the current phase and its cursor. While that field exists, no other operation of this version
-- runs either. So the field acts as a lock, and any process can take the next step.
--
-- A phase takes its cursor, which starts as '0', and returns the next, or '0' when it is done. A scan may
-- return a record twice, so every phase must be idempotent.

local function scan(records, cursor)
  local page, ids = call('HSCAN', records.key, cursor, 'COUNT', STEP), {}
  for index = 1, #page[2], 2 do
    ids[#ids + 1] = page[2][index]
    records.preload(page[2][index], page[2][index + 1])
  end
  return ids, page[1]
end

-- Version 1 stored only when each claim of a rate expires. The cursor is the rank of a rate, and of a claim in
-- it.
local function addRateTimes(cursor)
  local rank, from = cursor:match('^(%d+):?(%d*)$')
  rank, from = tonumber(rank), tonumber(from) or 0
  local budget = STEP
  while budget > 0 do
    local name = call('ZRANGE', RATES, rank, rank)[1]
    if not name then return '0' end
    local lapses, times = rateKeys(name)
    local flat = call('ZRANGE', lapses, from, from + STEP - 1, 'WITHSCORES')
    for index = 1, #flat, 2 do
      write('ZADD', times, formatNumber(math.min(tonumber(flat[index + 1]), now)), flat[index])
    end
    budget = budget - 1 - #flat / 2
    if #flat / 2 < STEP then rank, from = rank + 1, 0 else from = from + STEP end
  end
  return rank .. ':' .. from
end

-- Version 1 had the bare id as the member of a ready job.
local function reorderReady(ready)
  for _, job in ipairs(ready) do
    write('ZREM', (statusIndexEntry(job, getGroup(job.queue, job.task))), job.id)
  end
  for _, job in ipairs(ready) do
    local indexKey, member, score = statusIndexEntry(job, getGroup(job.queue, job.task))
    write('ZADD', indexKey, score, member)
  end
end

-- Version 1 had one set of parked jobs and one admitted job, `next`, for all of a key's queues and tasks.
local function regroupKey(job)
  local keyState, entry = jobKeys.getEntry(job)
  keyState.members = nil
  if keyState.next == job.id then keyState.next, entry.admitted = nil, job.id end
  if job.holds then write('ZADD', holdersKey(keyState.id), '0', job.id) end
  if job.status ~= 'parked' then return end
  local indexKey, member, score = statusIndexEntry(job, getGroup(job.queue, job.task))
  write('ZREM', PREFIX .. 'parked:' .. keyState.id, job.id)
  write('ZADD', indexKey, score, member)
  jobKeys.markParked(job, entry)
end

-- Version 1 did not record which jobs a step had enqueued. So a maker with steps becomes a reader of all its
-- jobs.
local function addMakerAsReader(job)
  local maker = jobs.get(job.maker)
  if not maker or maker.status == 'finished' then return end
  if maker.unfolding or call('EXISTS', stepsKey(maker.id)) == 1 then addReader(job, readerMark(maker)) end
end

local function migrateJobs(cursor)
  local ids, nextCursor = scan(jobs, cursor)
  local ready = {}
  for _, id in ipairs(ids) do
    local job = jobs.get(id)
    if job.status == 'ready' then ready[#ready + 1] = job end
    addToFilterIndexes(job)
    if job.turn then regroupKey(job) end
    if job.maker then addMakerAsReader(job) end
    setInputSize(job, call('HSTRLEN', INPUTS, id))
    if job.inputSize then jobs.save(job) end
  end
  reorderReady(ready)
  return nextCursor
end

-- A key may now admit one job for each queue and task.
local function admitMore(cursor)
  local names, nextCursor = scan(jobKeys.records, cursor)
  for _, name in ipairs(names) do jobKeys.admit(jobKeys.getState(name)) end
  return nextCursor
end

local PHASES = { addRateTimes, migrateJobs, admitMore }

-- Returns whether the migration is complete.
function operations.migrate()
  if not needsMigration then return true end
  local phase, cursor = (migration or '1 0'):match('^(%d+) (.+)$')
  phase = tonumber(phase)
  redis.call('HSET', META, 'version', SCHEMA_VERSION, 'migration', phase .. ' ' .. cursor)
  cursor = PHASES[phase](cursor)
  if cursor == '0' then phase = phase + 1 end
  if PHASES[phase] then
    redis.call('HSET', META, 'migration', phase .. ' ' .. cursor)
    return false
  end
  redis.call('HDEL', META, 'migration')
  return true
end
