-- A job, the state of a key and a detached lease are each a record: a MessagePack map in a hash. A script reads
-- each record once, and at its end writes back those that it changed. A field that has its default is not
-- stored.

local function createRecordCache(key, defaults)
  local metatable = { __index = defaults }
  local packed, loaded, changed, order = {}, {}, {}, {}
  local records = { key = key }

  -- Fetches many records in one command, so that `get` need not fetch each.
  function records.fetch(ids)
    for index, text in ipairs(getFields(key, ids)) do packed[ids[index]] = text end
  end

  -- Supplies a stored record that the caller has already read, so that `get` need not fetch it.
  function records.preload(id, text)
    packed[id] = text
  end

  function records.get(id)
    local record = loaded[id]
    if record ~= nil then return record or nil end
    local text = packed[id]
    if text == nil then text = call('HGET', key, id) end
    record = text and setmetatable(cmsgpack.unpack(text), metatable)
    if record then record.id = id end
    loaded[id] = record
    return record or nil
  end

  -- Marks a record as changed.
  function records.save(record)
    local id = record.id
    if changed[id] then return end
    changed[id] = true
    order[#order + 1] = id
  end

  function records.add(id, record)
    record.id = id
    loaded[id] = setmetatable(record, metatable)
    records.save(record)
    return record
  end

  function records.drop(record)
    records.save(record)
    loaded[record.id] = false
  end

  table.insert(finalizers, function()
    for _, id in ipairs(order) do
      local record = loaded[id]
      if record then
        record.id = nil
        write('HSET', key, id, cmsgpack.pack(record))
      else
        write('HDEL', key, id)
      end
    end
  end)
  return records
end

-- `open` and `bad` count parents by verdict. A job has a lease while it has a `round`.
local jobs = createRecordCache(PREFIX .. 'jobs', {
  priority = 0, spent = 0, retries = 0, requeues = 0, claims = 0, losses = 0, postponements = 0, open = 0, bad = 0,
})

-- Values that may be large, or that few jobs have, are stored outside the job's record.
local INPUTS = PREFIX .. 'inputs'
local RESULTS = PREFIX .. 'results'
local function errorsKey(id) return PREFIX .. 'errors:' .. id end
local function stepsKey(id) return PREFIX .. 'steps:' .. id end
local function notesKey(id) return PREFIX .. 'notes:' .. id end
local function notedKey(name) return PREFIX .. 'noted:' .. name end

-- The indexes for the filters `keys` and `uniqueKeys`. A job is in them for as long as it is stored.
local function byKeyKey(name) return PREFIX .. 'by-key:' .. name end
local function byUniqueKeyKey(uniqueKey) return PREFIX .. 'by-unique-key:' .. uniqueKey end
local function toUniqueKey(uniqueName) return uniqueName:match('\t(.*)') or uniqueName end

local function addToFilterIndexes(job)
  if job.key then write('ZADD', byKeyKey(job.key.name), '0', job.id) end
  if job.unique then write('ZADD', byUniqueKeyKey(toUniqueKey(job.unique)), '0', job.id) end
end

local function removeFromFilterIndexes(job)
  if job.key then write('ZREM', byKeyKey(job.key.name), job.id) end
  if job.unique then write('ZREM', byUniqueKeyKey(toUniqueKey(job.unique)), job.id) end
end

local STATE_BY_STATUS = {
  blocked = 'waiting', delayed = 'waiting', parked = 'waiting', ready = 'waiting',
  running = 'running', finished = 'finished', failed = 'failed', cancelled = 'cancelled',
}

-- Whether a job is waiting and has never started. Only then do its parents and its expiry matter.
local function isUnstarted(job)
  return not job.started and not job.finished
end

local function isOverdue(job)
  return job.expires ~= nil and job.expires <= now and isUnstarted(job)
end

-- The job, if it is running under this claim.
local function getRunningJob(id, claim)
  local job = jobs.get(id)
  if job and job.status == 'running' and job.claims == claim then return job end
end

local function setText(key, id, text)
  if text then write('HSET', key, id, text) else write('HDEL', key, id) end
end

-- A large input has its size in the record, so that a claim can keep to `maxBytes` without fetching it.
local SMALL_INPUT = 1024
local function setInputSize(job, size)
  if size > SMALL_INPUT then
    job.inputSize = size
  elseif job.inputSize then
    job.inputSize = nil
  end
end

local function setNote(job, name, json)
  setText(notesKey(job.id), name, json)
  if json then write('ZADD', notedKey(name), '0', job.id) else write('ZREM', notedKey(name), job.id) end
  job.hasNotes = true
  jobs.save(job)
end

-- Returns whether the step is new.
local function setStep(job, name, json)
  job.hasSteps = true
  jobs.save(job)
  return call('HSETNX', stepsKey(job.id), name, json) == 1
end

local function hasStep(job, name)
  return name and call('HEXISTS', stepsKey(job.id), name) == 1
end

-- A `Moment` as epoch milliseconds.
local function resolveTime(moment)
  return moment and (moment.at or now + moment.after)
end

-- When a job is due, which is never before now. An earlier time would put it ahead of jobs that have waited
-- longer.
local function dueAt(moment)
  return moment and math.max(resolveTime(moment), now) or now
end
