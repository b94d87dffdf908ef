-- needs: rules/retry
-- Picks the jobs for a `ClaimRequest`, in claim order. Nothing is claimed until all are picked.

-- The request's `ClaimableTask` of this name. The tasks arrive undecoded (see `encodeTasks` in
-- operations/exchange.ts), so that a worker with hundreds of tasks pays only for those that have ready jobs.
local function decodeTask(name)
  local _, last = ARGV[4]:find('\n\0' .. name .. '\0', 1, true)
  return last and cjson.decode(ARGV[4]:match('^[^\n]*', last + 1))
end

-- Whether a delayed or ended job would be ready if it were made due now.
local function wouldBeReady(job)
  if job.round or isOverdue(job) or (job.key and not jobKeys.wouldAdmit(job)) then return false end
  return not job.finished or (job.open == 0 and not retries.refusal(job, {}))
end

-- Returns:
--   1. the picked jobs, in order;
--   2. the lender of each job that has one;
--   3. their tasks, by name;
--   4. the earliest time at which a task's hold or rate that it checked allows another claim;
--   5. whether it has retried an ended job.
local function pickJobs(request)
  local picked, isPicked, lenderByJob, tasks, rateAvailableAt = {}, {}, {}, {}, math.huge
  local takesSuspect = request.suspect

  -- How many more jobs of a task may be picked.
  local function remaining(name)
    local task = tasks[name]
    if not task then
      task = decodeTask(name) or { most = 0 }
      tasks[name] = task
      task.remaining = task.most
      local heldUntil = task.most > 0 and holdEnd('task', name)
      if heldUntil then task.remaining, rateAvailableAt = 0, math.min(rateAvailableAt, heldUntil) end
      if task.concurrency then task.remaining = math.min(task.remaining, task.concurrency - leaseCount(name)) end
      if task.rate then
        task.remaining = math.min(task.remaining, rates.remaining('task:' .. name, task.rate))
        rateAvailableAt = math.min(rateAvailableAt, rates.nextLapse('task:' .. name, task.rate))
      end
    end
    return task.remaining
  end

  local function isAllowed(job)
    return remaining(job.task) > 0 and not isPicked[job] and not isOverdue(job)
      and (takesSuspect or job.losses < SUSPECT_LOSSES)
  end

  local function take(job)
    if job.losses >= SUSPECT_LOSSES then takesSuspect = false end
    tasks[job.task].remaining = tasks[job.task].remaining - 1
    picked[#picked + 1], isPicked[job] = job, true
  end

  -- Moves a cursor to the next job of its sorted set, which it reads a page at a time. The set could be full of
  -- overdue jobs, so the cursor stops after `2 * STEP`. `advance` is failing those jobs, and reports that there
  -- is more to do.
  local function moveCursor(cursor)
    cursor.at = cursor.at + 1
    if cursor.at > #cursor.page and not cursor.isLast and cursor.read < 2 * STEP then
      local from, to = formatNumber(cursor.read), formatNumber(cursor.read + cursor.size - 1)
      cursor.page, cursor.at = call('ZRANGE', cursor.key, from, to), 1
      cursor.read, cursor.isLast = cursor.read + cursor.size, #cursor.page < cursor.size
      for index, member in ipairs(cursor.page) do cursor.page[index] = member:sub(-16) end
      jobs.fetch(cursor.page)
    end
    local id = cursor.page[cursor.at]
    cursor.head = id and jobs.get(id)
    return cursor
  end

  local function openCursor(key, size, rank)
    return moveCursor({ key = key, size = size, rank = rank, page = {}, at = 0, read = 0 })
  end

  local function goesBefore(cursor, other)
    if cursor.rank ~= other.rank then return cursor.rank < other.rank end
    local job, otherJob = cursor.head, other.head
    if job.priority ~= otherJob.priority then return job.priority > otherJob.priority end
    if job.runAt ~= otherJob.runAt then return job.runAt < otherJob.runAt end
    if job.requeues ~= otherJob.requeues then return job.requeues < otherJob.requeues end
    return job.id < otherJob.id
  end

  -- Merges the ready jobs of the eligible groups in claim order, and picks from the front.
  local function pickInOrder(eligible)
    local maxJobs = math.min(request.count + request.spare, STEP)
    if maxJobs == 0 then return end
    local cursors = {}
    for _, group in ipairs(eligible) do
      local size = math.min(math.ceil(maxJobs / #eligible), remaining(group.task))
      cursors[#cursors + 1] = openCursor(group.keys.ready, size, group.rank)
      local suspects = takesSuspect and openCursor(group.keys.suspects, 1, group.rank)
      if suspects and suspects.head then cursors[#cursors + 1] = suspects end
    end
    while true do
      local best
      for index = 1, #cursors do
        local cursor = cursors[index]
        if cursor.head and (not best or goesBefore(cursor, best)) then best = cursor end
      end
      if not best then return end
      local job = best.head
      local fits = #picked < request.count or job.priority >= request.minPriority
      if fits and isAllowed(job) then
        take(job)
        if #picked == maxJobs then return end
        moveCursor(best)
      elseif fits and isOverdue(job) then
        moveCursor(best)
      else
        best.head = nil
      end
    end
  end

  -- Picks the allowed job with the lowest id among those that `lender` made.
  local function pickForLender(lender, eligible)
    if #picked >= 2 * STEP or call('EXISTS', madeKey(lender)) == 0 then return end
    local best
    for _, group in ipairs(eligible) do
      if remaining(group.task) > 0 then
        group.lendable = group.lendable or {}
        local cursor = group.lendable[lender] or openCursor(lendableKey(lender, group), 4)
        group.lendable[lender] = cursor
        while cursor.head and not isAllowed(cursor.head) do moveCursor(cursor) end
        if cursor.head and (not best or cursor.head.id < best.id) then best = cursor.head end
      end
    end
    if not best then return end
    take(best)
    lenderByJob[best] = lender
  end

  -- Serves `only`. Returns whether it retried the job.
  local function pickOnly(only)
    local job, wasReopened = jobs.get(only.id), false
    if not job then return false end
    if job.finished then
      wasReopened = only.reopen and wouldBeReady(job) and remaining(job.task) > 0
      -- Transition: retry
      if wasReopened then retries.apply(job, {}) end
    elseif only.early and job.status == 'delayed' and wouldBeReady(job) and isAllowed(job) then
      runEarly(job)
    end
    if job.status == 'ready' and isAllowed(job) then take(job) end
    return wasReopened
  end

  if request.only then
    local wasReopened = pickOnly(request.only)
    return picked, lenderByJob, tasks, rateAvailableAt, wasReopened
  end

  saveCounts()
  local eligible = {}
  for rank, queue in ipairs(request.queues) do
    local ready = call('SMEMBERS', readyTasksKey(queue))
    if #ready > 0 and call('SISMEMBER', PAUSED, queue) == 0 then
      for _, task in ipairs(ready) do
        local group = remaining(task) > 0 and getGroup(queue, task)
        if group and not group.rank then
          group.rank = request.strictOrder and rank or 0
          eligible[#eligible + 1] = group
        end
      end
    end
  end
  pickInOrder(eligible)
  for _, lender in ipairs(request.lenders) do pickForLender(lender, eligible) end
  return picked, lenderByJob, tasks, rateAvailableAt
end
