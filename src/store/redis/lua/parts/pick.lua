-- needs: lifecycle
-- Chooses the jobs for a `ClaimRequest`. Nothing is claimed until all are chosen.

-- Returns the jobs in order, the lender of each that has one, the request's tasks by name, and the
-- earliest time at which a rate that it met reopens.
local function pick(request)
  local picked, isPicked, lenderOf, tasks, reopens = {}, {}, {}, {}, math.huge
  local takesSuspect = request.suspect
  for _, task in ipairs(request.tasks) do tasks[task.name] = task end

  -- How many more jobs of a task may be picked.
  local function left(name)
    local task = tasks[name]
    if not task then return 0 end
    if not task.left then
      task.left = task.most
      if task.concurrency then task.left = math.min(task.left, task.concurrency - leaseCount(name)) end
      if task.rate then
        task.left = math.min(task.left, task.rate.limit - rates.count('task:' .. name))
        reopens = math.min(reopens, rates.firstLapse('task:' .. name) or now + task.rate.per)
      end
    end
    return task.left
  end

  local function isAllowed(job)
    return left(job.task) > 0 and not isPicked[job] and not isOverdue(job)
      and (takesSuspect or job.losses < SUSPECT_LOSSES)
  end

  local function take(job)
    if job.losses >= SUSPECT_LOSSES then takesSuspect = false end
    tasks[job.task].left = tasks[job.task].left - 1
    picked[#picked + 1], isPicked[job] = job, true
  end

  -- Moves a line on to its next job, reading a page at a time. Overdue jobs could fill a line, so it
  -- is left after a few steps' worth: `advance` is failing them, and says that there is more to do.
  local function moveOn(line)
    line.at = line.at + 1
    if line.at > #line.page and not line.isLast and line.read < 2 * STEP then
      line.page, line.at = call('ZRANGE', line.key, exact(line.read), exact(line.read + line.size - 1)), 1
      line.read, line.isLast = line.read + line.size, #line.page < line.size
      jobs.fetch(line.page)
    end
    local id = line.page[line.at]
    line.head = id and jobs.get(id)
    return line
  end

  local function lineAt(key, size, rank)
    return moveOn({ key = key, size = size, rank = rank, page = {}, at = 0, read = 0 })
  end

  local function goesBefore(line, other)
    if line.rank ~= other.rank then return line.rank < other.rank end
    local job, rival = line.head, other.head
    if job.priority ~= rival.priority then return job.priority > rival.priority end
    return job.id < rival.id
  end

  local function walk(eligible)
    local most = math.min(request.count + request.spare, STEP)
    if most == 0 then return end
    local lines = {}
    for _, group in ipairs(eligible) do
      local size = math.min(math.ceil(most / #eligible), left(group.task))
      lines[#lines + 1] = lineAt(group.keys.ready, size, group.rank)
      local suspects = takesSuspect and lineAt(group.keys.suspects, 1, group.rank)
      if suspects and suspects.head then lines[#lines + 1] = suspects end
    end
    while true do
      local best
      for index = 1, #lines do
        local line = lines[index]
        if line.head and (not best or goesBefore(line, best)) then best = line end
      end
      if not best then return end
      local job = best.head
      local fits = #picked < request.count or job.priority >= request.minPriority
      if fits and isAllowed(job) then
        take(job)
        if #picked == most then return end
        moveOn(best)
      elseif fits and isOverdue(job) then
        moveOn(best)
      else
        best.head = nil
      end
    end
  end

  local function lend(lender, eligible)
    if #picked >= 2 * STEP or call('EXISTS', madeKey(lender)) == 0 then return end
    local best
    for _, group in ipairs(eligible) do
      if left(group.task) > 0 then
        group.lendable = group.lendable or {}
        local line = group.lendable[lender] or lineAt(lendableKey(lender, group), 4)
        group.lendable[lender] = line
        while line.head and not isAllowed(line.head) do moveOn(line) end
        if line.head and (not best or line.head.id < best.id) then best = line.head end
      end
    end
    if not best then return end
    take(best)
    lenderOf[best] = lender
  end

  if request.only then
    local job = jobs.get(request.only.id)
    if job and job.status == 'delayed' and request.only.early then
      job.runAt = now
      place(job)
    end
    if job and job.status == 'ready' and isAllowed(job) then take(job) end
    return picked, lenderOf, tasks, reopens
  end

  saveCounts()
  local eligible = {}
  for rank, queue in ipairs(request.queues) do
    local ready = call('SMEMBERS', readyTasksKey(queue))
    if #ready > 0 and call('SISMEMBER', PAUSED, queue) == 0 then
      for _, task in ipairs(ready) do
        local group = left(task) > 0 and groupOf(queue, task)
        if group and not group.rank then
          group.rank = request.strictOrder and rank or 0
          eligible[#eligible + 1] = group
        end
      end
    end
  end
  walk(eligible)
  for _, lender in ipairs(request.lenders) do lend(lender, eligible) end
  return picked, lenderOf, tasks, reopens
end
