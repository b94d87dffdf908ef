-- needs: data/status
-- Lists and counts the jobs that match a `JobFilter`, a step at a time from the highest id down.

local function toPredicate(names)
  local set = names and toSet(names)
  return function(name) return not set or set[name] end
end

local function hasNote(job, names)
  for _, name in ipairs(job.hasNotes and names or {}) do
    if call('HEXISTS', notesKey(job.id), name) == 1 then return true end
  end
  return false
end

-- Returns two predicates: one for the whole filter, and one for only its states, queues and tasks.
local function buildPredicates(filter)
  local hasState, hasQueue, hasTask = toPredicate(filter.states), toPredicate(filter.queues), toPredicate(filter.tasks)
  local function isInGroup(job)
    return hasState(STATE_BY_STATUS[job.status]) and hasQueue(job.queue) and hasTask(job.task)
  end
  local keys, uniqueKeys = filter.keys and toSet(filter.keys), filter.uniqueKeys and toSet(filter.uniqueKeys)
  return function(job)
    return isInGroup(job) and (not filter.batch or job.batch == filter.batch)
      and (not keys or (job.key and keys[job.key.name]))
      and (not uniqueKeys or (job.unique and uniqueKeys[toUniqueKey(job.unique)]))
      and (not filter.notes or hasNote(job, filter.notes))
  end, isInGroup
end

-- The sorted sets of ids that together contain every match, each with its state if it has one. Also returns
-- whether they contain only matches.
local function findSources(filter)
  local sources = {}
  local function useIndex(names, toKey)
    for _, name in ipairs(names) do sources[toKey(name)] = true end
    return sources, false
  end
  if filter.uniqueKeys then return useIndex(filter.uniqueKeys, byUniqueKeyKey) end
  if filter.batch then
    for _, state in ipairs(filter.states or { 'waiting', 'running', 'finished', 'failed', 'cancelled' }) do
      sources[batchKey(state, filter.batch)] = state
    end
    return sources, not (filter.queues or filter.tasks or filter.notes or filter.keys)
  end
  if filter.keys then return useIndex(filter.keys, byKeyKey) end
  if filter.notes then return useIndex(filter.notes, notedKey) end
  local _, isInGroup = buildPredicates(filter)
  for _, row in ipairs(allCounts()) do
    local state = STATE_BY_STATUS[row.status]
    if isInGroup(row) then sources[getGroup(row.queue, row.task).keys[state]] = state end
  end
  return sources, true
end

-- The `count` highest ids below `before` in any of the sources. Once it has that many, it asks the
-- remaining sources only for higher ones.
local function highestIds(sources, before, count)
  local ids, seen, floor, pages = {}, {}, '-', 0
  local function trim()
    if pages > 1 then table.sort(ids, function(a, b) return a > b end) end
    for index = #ids, count + 1, -1 do ids[index] = nil end
    if #ids == count then floor = '(' .. ids[count] end
  end
  for key in pairs(sources) do
    local page = call('ZRANGE', key, before and '(' .. before or '+', floor, 'BYLEX', 'REV', 'LIMIT', 0, count)
    if #page > 0 then pages = pages + 1 end
    for _, id in ipairs(page) do
      if not seen[id] then ids[#ids + 1], seen[id] = id, true end
    end
    if #ids >= 2 * count then trim() end
  end
  trim()
  return ids
end

-- Returns the matches among up to `STEP` candidates, and the id to continue from if there are more. The filter
-- has at most `STEP` ids, highest first.
local function matchPage(filter, before, sources)
  local ids = filter.ids or highestIds(sources, before, STEP)
  local matches, isMatch = {}, buildPredicates(filter)
  jobs.fetch(ids)
  for _, id in ipairs(ids) do
    local job = jobs.get(id)
    if job and isMatch(job) then matches[#matches + 1] = job end
  end
  return matches, not filter.ids and ids[STEP]
end

function operations.list(args)
  local sources, isExact
  if not args.filter.ids then sources, isExact = findSources(args.filter) end
  if isExact then
    local count = math.min(args.limit, STEP)
    local ids = highestIds(sources, args.before, count)
    return ids[count], ids
  end
  local matches, last = matchPage(args.filter, args.before, sources)
  for index, job in ipairs(matches) do matches[index] = job.id end
  return last, matches
end

function operations.count(args)
  local counts = { waiting = 0, running = 0, finished = 0, failed = 0, cancelled = 0 }
  local sources, isExact
  if not args.filter.ids then sources, isExact = findSources(args.filter) end
  if isExact then
    for key, state in pairs(sources) do counts[state] = counts[state] + call('ZCARD', key) end
    return { counts = counts, last = false }
  end
  local matches, last = matchPage(args.filter, args.before, sources)
  for _, job in ipairs(matches) do counts[STATE_BY_STATUS[job.status]] = counts[STATE_BY_STATUS[job.status]] + 1 end
  return { counts = counts, last = last or false }
end
