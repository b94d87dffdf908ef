-- needs: status family
-- Reads jobs and figures.

function operations.outcomes(args)
  local outcomes, ids = {}, {}
  jobs.fetch(args.ids)
  for _, id in ipairs(args.ids) do
    local job = jobs.get(id)
    if job then
      ids[#ids + 1] = id
      outcomes[#ids] = { tonumber(id), job.status, job.failure or cjson.null, isOverdue(job) }
    end
  end
  return outcomes, valuesOf(RESULTS, ids)
end

-- Gives each job's record with its first `relatives` parents and children, and apart its `JobTexts`.
function operations.read(args)
  local found, texts = {}, {}
  jobs.fetch(args.ids)
  for _, id in ipairs(args.ids) do
    local job = jobs.get(id)
    if job then
      found[#found + 1] = {
        job = job,
        parents = job.hasParents and idsAfter(parentsKey(id), nil, args.relatives) or {},
        children = job.hasChildren and idsAfter(childrenKey(id), nil, args.relatives) or {},
      }
      texts[#found] = {
        call('HGET', INPUTS, id),
        call('HGET', RESULTS, id),
        job.hasNotes and call('HGETALL', notesKey(id)) or {},
        job.hasSteps and call('HGETALL', stepsKey(id)) or {},
        job.hasErrors and call('LRANGE', errorsKey(id), 0, -1) or {},
      }
    end
  end
  return { now = now, found = found }, texts
end

-- Up to a step's worth of the parents or children of `ids`, those of the first from `after` on. Says
-- how many of `ids` it got through. A removed job has none, though its children still name it.
function operations.relatives(args)
  local keyOf = args.kind == 'parents' and parentsKey or childrenKey
  local relatives, done, after = {}, 0, args.after
  jobs.fetch(args.ids)
  for _, id in ipairs(args.ids) do
    local page = jobs.get(id) and idsAfter(keyOf(id), after, STEP - #relatives) or {}
    for _, relative in ipairs(page) do relatives[#relatives + 1] = relative end
    if #relatives == STEP then break end
    done, after = done + 1, nil
  end
  return { done = done, rewired = redis.call('HGET', META, 'rewired') }, relatives
end

-- The earliest `runAt` among the first ready jobs of a group's priorities.
local function readySince(group)
  local firsts = {}
  for _, line in ipairs({ group.keys.ready, group.keys.suspects }) do
    local from = '-inf'
    for _ = 1, 100 do
      local first = call('ZRANGE', line, from, '+inf', 'BYSCORE', 'LIMIT', 0, 1, 'WITHSCORES')
      local id, score = first[1], first[2]
      if not id then break end
      if not firsts[score] or id < firsts[score] then firsts[score] = id end
      from = '(' .. score
    end
  end
  local earliest = math.huge
  for _, id in pairs(firsts) do earliest = math.min(earliest, jobs.get(id).runAt) end
  return earliest
end

function operations.stats()
  local counts, earliest, times = allCounts(), {}, {}
  for _, row in ipairs(counts) do
    if row.status == 'ready' then
      local time = readySince(groupOf(row.queue, row.task))
      earliest[row.queue] = math.min(time, earliest[row.queue] or time)
    end
  end
  for queue, time in pairs(earliest) do times[#times + 1] = { queue, time } end
  local enqueued, created = unpack(redis.call('HMGET', META, 'enqueued', 'created'))
  local info = redis.pcall('INFO', 'server')
  local uptime = type(info) == 'string' and info:match('uptime_in_seconds:(%d+)')
  return {
    now = now, since = uptime and now - uptime * 1000 or tonumber(created),
    enqueued = tonumber(enqueued), counts = counts, readySince = times,
    paused = call('SMEMBERS', PAUSED),
  }
end

function operations.history()
  local hours, byHour, flat = {}, {}, call('HGETALL', HISTORY)
  for index = 1, #flat, 2 do
    local status, hour = flat[index]:match('^(%a+):(.*)$')
    if not byHour[hour] then
      byHour[hour] = { hour = tonumber(hour), finished = 0, failed = 0 }
      hours[#hours + 1] = byHour[hour]
    end
    byHour[hour][status] = tonumber(flat[index + 1])
  end
  return { now = now, hours = hours }
end
