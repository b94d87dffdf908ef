-- needs: data/records
-- The indexes and counts that follow from a job's status. Only `setStatus` changes them.

local COUNTS = PREFIX .. 'counts'
local DELAYED = PREFIX .. 'delayed'
local PAUSED = PREFIX .. 'paused'
local HISTORY = PREFIX .. 'history'
local function readyTasksKey(queue) return PREFIX .. 'ready-tasks:' .. queue end
local function parkedKey(name, groupName) return PREFIX .. 'turns:' .. #name .. ':' .. name .. ':' .. groupName end
local function holdersKey(name) return PREFIX .. 'holders:' .. name end
local function batchKey(state, name) return PREFIX .. 'batch:' .. state .. ':' .. name end
local function lendableKey(maker, group) return PREFIX .. 'lendable:' .. maker .. ':' .. group.name end

local ENDED = {
  finished = PREFIX .. 'ended:finished',
  failed = PREFIX .. 'ended:failed',
  cancelled = PREFIX .. 'ended:cancelled',
}

-- A group is the jobs of one queue and task. Its `keys` name a sorted set of ids for each state, and two sorted
-- sets of ready jobs in claim order: `ready` and `suspects`. Suspects are separate so that a claim need not
-- skip over them.
local groups = {}
local keysOnDemand = {
  __index = function(keys, kind)
    keys[kind] = PREFIX .. kind .. ':' .. keys.name
    return keys[kind]
  end,
}

local function getGroup(queue, task)
  local tasks = groups[queue]
  if not tasks then
    tasks = {}
    groups[queue] = tasks
  end
  local group = tasks[task]
  if not group then
    local name = #queue .. ':' .. queue .. ':' .. task
    local keys = setmetatable({ name = name }, keysOnDemand)
    group = { name = name, queue = queue, task = task, keys = keys, changes = {} }
    tasks[task] = group
  end
  return group
end

-- Adds to a count in a hash, and deletes the field if that makes it 0.
local function addToCount(key, field, change)
  local total = call('HINCRBY', key, field, formatNumber(change))
  if total == 0 then call('HDEL', key, field) end
  return total
end

local function saveCounts()
  for queue, tasks in pairs(groups) do
    for task, group in pairs(tasks) do
      for status, change in pairs(group.changes) do
        if change ~= 0 then
          local total = addToCount(COUNTS, status .. ':' .. group.name, change)
          if status == 'ready' and (total == 0 or total == change) then
            write(total == 0 and 'SREM' or 'SADD', readyTasksKey(queue), task)
          end
        end
      end
      group.changes = {}
    end
  end
end
table.insert(finalizers, saveCounts)

-- The number of jobs for each status, queue and task that has any.
local function allCounts()
  local counts, flat = {}, call('HGETALL', COUNTS)
  for index = 1, #flat, 2 do
    local status, length, names = flat[index]:match('^(%a+):(%d+):(.*)$')
    counts[#counts + 1] = {
      queue = names:sub(1, length), task = names:sub(length + 2),
      status = status, count = tonumber(flat[index + 1]),
    }
  end
  return counts
end

-- The member for a job in a sorted set of ready jobs. The score is the priority, and Redis sorts members with
-- the same score as text. So the member encodes the rest of the claim order:
--   1. `runAt`, in 14 hexadecimal digits;
--   2. `requeues`, after a letter that gives its length, or just 0;
--   3. the id.
local prefixRunAt, prefixRequeues, memberPrefix
local function readyMember(job)
  if job.runAt ~= prefixRunAt or job.requeues ~= prefixRequeues then
    prefixRunAt, prefixRequeues = job.runAt, job.requeues
    local requeues = formatNumber(prefixRequeues)
    if prefixRequeues > 0 then requeues = string.char(96 + #requeues) .. requeues end
    memberPrefix = string.format('%014x%s', math.max(prefixRunAt, 0), requeues)
  end
  return memberPrefix .. job.id
end

local HAS_STATUS_INDEX = {
  ready = true, delayed = true, parked = true, finished = true, failed = true, cancelled = true,
}

-- The sorted set for a job's status, and the job's member and score in it.
local function statusIndexEntry(job, group)
  local status = job.status
  if status == 'ready' then
    local indexKey = job.losses < SUSPECT_LOSSES and group.keys.ready or group.keys.suspects
    return indexKey, readyMember(job), formatNumber(-job.priority)
  end
  if status == 'delayed' then return DELAYED, job.id, formatNumber(job.runAt) end
  if status == 'parked' then return parkedKey(job.key.name, group.name), job.id, formatNumber(job.turn) end
  return ENDED[status], job.id, NOW
end

-- Changes a job's status, and every index and count that depends on it. A status of nil takes the job out of
-- every index: do that before changing its queue, losses or requeues. Pass a new `runAt` here if the job may be
-- ready, since its old one is needed to find its member.
local function setStatus(job, status, runAt)
  local id, oldStatus, group = job.id, job.status, getGroup(job.queue, job.task)
  local changes = group.changes
  if oldStatus then
    changes[oldStatus] = (changes[oldStatus] or 0) - 1
    if HAS_STATUS_INDEX[oldStatus] then
      local indexKey, member = statusIndexEntry(job, group)
      write('ZREM', indexKey, member)
    end
    if oldStatus == 'ready' and job.maker then write('ZREM', lendableKey(job.maker, group), id) end
  end
  job.status = status
  if runAt then job.runAt = runAt end
  if status then
    changes[status] = (changes[status] or 0) + 1
    if HAS_STATUS_INDEX[status] then
      local indexKey, member, score = statusIndexEntry(job, group)
      write('ZADD', indexKey, score, member)
    end
    if status == 'ready' and job.maker then write('ZADD', lendableKey(job.maker, group), '0', id) end
    if status == 'ready' or status == 'delayed' then hints.ready = true end
  end
  local from, to = STATE_BY_STATUS[oldStatus], STATE_BY_STATUS[status]
  if from ~= to then
    if from then write('ZREM', group.keys[from], id) end
    if to then write('ZADD', group.keys[to], '0', id) end
    if from and job.batch then write('ZREM', batchKey(from, job.batch), id) end
    if to and job.batch then write('ZADD', batchKey(to, job.batch), '0', id) end
  end
  jobs.save(job)
end
