-- needs: data/status data/edges
-- Reads jobs, statistics and history.

-- `used` is how many of the `maxBytes` were used by earlier scripts for the same `Store.outcomes` call.
function operations.outcomes(args)
  local outcomes, wanted, used = {}, {}, args.used
  jobs.fetch(args.ids)
  for _, id in ipairs(args.ids) do
    local job = jobs.get(id)
    if job then
      local size = job.finished and call('HSTRLEN', RESULTS, id) or 0
      local result = size == 0 and 'none' or (used > 0 and used + size > args.maxBytes) and 'cut' or 'given'
      if result == 'given' then wanted[#wanted + 1], used = id, used + size end
      outcomes[#outcomes + 1] = { id, job.status, job.failure or false, isOverdue(job), result }
    end
  end
  return { rows = outcomes, used = used }, getFields(RESULTS, wanted)
end

local TEXT_KEYS = { notes = notesKey, steps = stepsKey }

-- The names of a job's notes or steps, and the total size of their texts.
local function measure(kind, id)
  local key = TEXT_KEYS[kind](id)
  local names, size = call('HKEYS', key), 0
  for _, name in ipairs(names) do size = size + call('HSTRLEN', key, name) end
  return names, size
end

-- Returns each job's record with at most `relatives` parents and children, and separately its `JobTexts`. It
-- stops before the job that would exceed `maxBytes`, unless that is the first and `mustReturnOne` is set.
function operations.read(args)
  local found, texts, used = {}, {}, 0
  jobs.fetch(args.ids)
  for index, id in ipairs(args.ids) do
    local job = jobs.get(id)
    if job then
      local size, notes, notesSize, steps, stepsSize = 0, {}, 0, {}, 0
      if job.hasNotes then notes, notesSize = measure('notes', id) end
      if job.hasSteps then steps, stepsSize = measure('steps', id) end
      local errors = job.hasErrors and call('LRANGE', errorsKey(id), 0, -1) or {}
      for _, attempt in ipairs(errors) do size = size + #attempt end
      size = size + notesSize + stepsSize + call('HSTRLEN', INPUTS, id) + call('HSTRLEN', RESULTS, id)
      if used + size > args.maxBytes and (#found > 0 or not args.mustReturnOne) then
        return { now = now, found = found, used = used, done = index - 1 }, texts
      end
      used = used + size
      found[#found + 1] = {
        job = job,
        parents = job.hasParents and idsAfter(parentsKey(id), nil, args.relatives) or {},
        children = job.hasChildren and idsAfter(childrenKey(id), nil, args.relatives) or {},
      }
      texts[#found] = {
        call('HGET', INPUTS, id),
        call('HGET', RESULTS, id),
        { notes, notesSize <= MAX_ANSWER_BYTES and getFields(notesKey(id), notes) or {} },
        { steps, stepsSize <= MAX_ANSWER_BYTES and getFields(stepsKey(id), steps) or {} },
        errors,
      }
    end
  end
  return { now = now, found = found, used = used, done = #args.ids }, texts
end

-- The texts of as many of these notes or steps as fit in one reply, for a job that has too many for `read`.
function operations.texts(args)
  local key, texts, used = TEXT_KEYS[args.kind](args.id), {}, 0
  for index, name in ipairs(args.names) do
    texts[index] = call('HGET', key, name)
    used = used + #(texts[index] or '')
    if used >= MAX_ANSWER_BYTES then break end
  end
  return true, texts
end

function operations.keyHolders(args)
  return true, idsAfter(holdersKey(args.key), nil, STEP)
end

-- Up to `STEP` parents or children of `ids`, starting after `after` for the first id. `done` is how many of
-- `ids` are complete. A removed job has no relatives here, although its children still list it as a parent.
function operations.relatives(args)
  local relativesKey = args.kind == 'parents' and parentsKey or childrenKey
  local relatives, done, after = {}, 0, args.after
  jobs.fetch(args.ids)
  for _, id in ipairs(args.ids) do
    local page = jobs.get(id) and idsAfter(relativesKey(id), after, STEP - #relatives) or {}
    for _, relative in ipairs(page) do relatives[#relatives + 1] = relative end
    if #relatives == STEP then break end
    done, after = done + 1, nil
  end
  return { done = done, rewired = redis.call('HGET', META, 'rewired') }, relatives
end

-- The earliest `runAt` among the first ready jobs at each of a group's 100 highest priorities.
local function readySince(group)
  local earliest = math.huge
  for _, readyKey in ipairs({ group.keys.ready, group.keys.suspects }) do
    local from = '-inf'
    for _ = 1, 100 do
      local first = call('ZRANGE', readyKey, from, '+inf', 'BYSCORE', 'LIMIT', 0, 1, 'WITHSCORES')
      if not first[1] then break end
      earliest, from = math.min(earliest, tonumber(first[1]:sub(1, 14), 16)), '(' .. first[2]
    end
  end
  return earliest
end

function operations.stats()
  local counts, earliest, times = allCounts(), {}, {}
  for _, row in ipairs(counts) do
    if row.status == 'ready' then
      local time = readySince(getGroup(row.queue, row.task))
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
