-- needs: rules/advance rules/pick
-- `Store.exchange`, a worker's round trip: it records the reports, takes a step of `advance`, and claims.

local function applyHold(job, hold)
  local name = hold.scope == 'task' and job.task or job.key and job.key.name
  if not name then return end
  setLock(holdName(hold.scope, name), HOLD_OWNER, now + hold.duration, 'GT')
  if hold.scope == 'key' then jobKeys.delayAdmitted(jobKeys.getState(name)) end
end

-- Applies one `Report`, and returns whether it is accepted. `extras` has its rare fields, or is false.
local function recordReport(id, claim, kind, text, delayOrCause, extras)
  local job = jobs.get(id)
  if not job or not job.round or job.claims ~= claim then
    local lease = detachedLeases.get(leaseName(id, claim))
    if lease then endDetachedLease(lease) end
    return not lease and job and job.reported == claim
  end
  if job.status ~= 'running' then
    endLease(job)
    return false
  end
  job.reported = claim
  if extras then
    if extras.hold then applyHold(job, extras.hold) end
    if extras.isPostponed then job.postponements = job.postponements + 1 end
    if hasStep(job, extras.unlessStep) then delayOrCause = 0 end
  end
  if kind == 'failed' or kind == 'retry' then
    job.spent, job.hasErrors = job.spent + 1, true
    local attempt = encode({ attempt = job.spent, at = now, worker = job.worker, error = text })
    if call('RPUSH', errorsKey(id), attempt) > KEPT_ERRORS then call('LPOP', errorsKey(id)) end
  end
  if kind == 'retry' then job.retries, job.retried = job.retries + 1, now end
  if kind == 'retry' or kind == 'release' then
    -- Transition: retryAttempt, snooze, postpone, interrupt, unclaim
    releaseJob(job, delayOrCause)
  else
    endLease(job)
    -- Transition: finish, fail
    endJob(job, kind, text)
  end
  return true
end

-- Reduces the picked jobs to those that will be claimed: one for each key that has a rate, and as many as fit
-- in `maxBytes`. Also returns their inputs.
local function filterPickedJobs(picked, maxBytes)
  local chosen, ids, ratedKeys, count, bytesLeft = {}, {}, {}, 0, maxBytes
  for index = 1, #picked do
    local job = picked[index]
    local ratedKey = job.key and job.key.rate and job.key.name
    if not (ratedKey and ratedKeys[ratedKey]) then
      bytesLeft = bytesLeft - (job.inputSize or 0)
      if bytesLeft < 0 and count > 0 then break end
      if ratedKey then ratedKeys[ratedKey] = true end
      count = count + 1
      chosen[count], ids[count] = job, job.id
    end
  end
  -- A record has no size for a small input, so `maxBytes` is checked again with the real sizes.
  local inputs = getFields(INPUTS, ids)
  bytesLeft = maxBytes
  for index = 1, count do
    bytesLeft = bytesLeft - #(inputs[index] or '')
    if bytesLeft < 0 and index > 1 then chosen[index], inputs[index] = nil, nil end
  end
  return chosen, inputs
end

-- `ClaimedJob.notes` as a flat list of names and texts: true if they are too large, and false if there are none.
local function readSmallNotes(job)
  local key = notesKey(job.id)
  if call('HLEN', key) > MAX_CLAIMED_NOTES then return true end
  local bytes = 0
  for _, name in ipairs(call('HKEYS', key)) do bytes = bytes + #name + call('HSTRLEN', key, name) end
  return bytes > MAX_CLAIMED_NOTES or (bytes > 0 and call('HGETALL', key))
end

-- Returns the claimed jobs as JSON of `ClaimedRow`s together with their inputs, and when a rate allows another
-- claim.
local function claim(request)
  local picked, lenderByJob, tasks, rateAvailableAt, wasReopened = pickJobs(request)
  if #picked == 0 then return nil, rateAvailableAt end
  local chosen, inputs = filterPickedJobs(picked, request.maxBytes or math.huge)
  local rows = {}
  for index, job in ipairs(chosen) do
    local key = job.key
    local mustStartNow = (job.expires and not job.started) or (key and key.rate and true)
    startJob(job, request, tasks[job.task])
    rows[index] = {
      job.id, formatNumber(job.claims), job.task, job.queue, formatNumber(job.priority),
      job.policy or false, job.meta or false, key and key.name or false,
      formatNumber(job.spent), formatNumber(job.losses), formatNumber(job.runAt), lenderByJob[job] or false,
    }
    if mustStartNow or wasReopened or job.hasNotes or job.postponements > 0 then
      rows[index][13] = {
        mustStartNow or false, wasReopened or false, job.postponements, job.hasNotes and readSmallNotes(job) or false,
      }
    end
  end
  return { cjson.encode(rows), inputs }, rateAvailableAt
end

-- The reports arrive as one array for each field, which is faster to decode than an object for each report.
function operations.exchange(args)
  local ids, request, refused = args.ids, args.request, {}
  jobs.fetch(ids)
  for index, id in ipairs(ids) do
    local extras = args.extras and args.extras[index]
    if not recordReport(id, args.claims[index], args.types[index], args.texts[index], args.releases[index], extras) then
      refused[#refused + 1] = index - 1
    end
  end
  local more = advance()
  local registered = not request or call('HEXISTS', WORKERS, request.worker) == 1
  local claimed, due = nil, math.huge
  if request and registered then claimed, due = claim(request) end
  -- The first delay that `advance` saw may be out of date if a job has been delayed since, as when a claim uses
  -- up a key's rate. Delaying a job always sets the hint `ready`.
  local delay = not (hints.ready or more) and firstTimes[DELAYED] or firstTime(DELAYED)
  due = math.min(due, delay, firstTimes[EXPIRIES])
  local nextDue = due < math.huge and due or cjson.null
  return {
    now = now, refused = refused, more = more, registered = registered, nextDue = nextDue,
    hasEndings = call('EXISTS', ENDINGS) == 1 or nil,
  }, claimed
end

function operations.advance()
  return advance()
end
