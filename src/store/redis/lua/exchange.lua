-- needs: advance pick
-- A worker's round trip: its reports, a step of `advance`, and a claim.

-- Applies one `Report`, and returns whether it stands.
local function record(id, claim, kind, text, delay)
  local job = jobs.get(id)
  if not job then return false end
  if not job.round or job.claims ~= claim then return job.reported == claim end
  if job.status ~= 'running' then
    endLease(job)
    return false
  end
  job.reported = claim
  if kind == 'failed' or kind == 'retry' then
    job.spent, job.hasErrors = job.spent + 1, true
    local attempt = encode({ attempt = job.spent, at = now, worker = job.worker, error = text })
    if call('RPUSH', errorsKey(id), attempt) > KEPT_ERRORS then call('LPOP', errorsKey(id)) end
  end
  if kind == 'retry' then job.retries, job.retried = job.retries + 1, now end
  if kind == 'retry' or kind == 'release' then
    release(job, delay)
  else
    endLease(job)
    conclude(job, kind, text)
  end
  return true
end

-- Returns the claimed jobs as rows in the order of `ClaimedRow`, and then their inputs.
local function claim(request)
  local picked, lenderOf, tasks, reopens = pick(request)
  if #picked == 0 then return nil, reopens end
  local rows, ids = {}, {}
  for index, job in ipairs(picked) do
    start(job, request, tasks[job.task])
    ids[index] = job.id
    rows[index] = {
      job.id, exact(job.claims), job.task, job.queue, exact(job.priority),
      job.policy or false, job.meta or false, job.key and job.key.name or false,
      exact(job.spent), exact(job.losses), exact(job.runAt), lenderOf[job] or false,
    }
  end
  return { cjson.encode(rows), valuesOf(INPUTS, ids) }, reopens
end

-- The reports come as columns, which decode faster than rows.
function operations.exchange(args)
  local ids, request, refused = args.ids, args.request, {}
  jobs.fetch(ids)
  for index, id in ipairs(ids) do
    if not record(id, args.claims[index], args.types[index], args.texts[index], args.delays[index]) then
      refused[#refused + 1] = index - 1
    end
  end
  local more = advance()
  local registered = not request or call('HEXISTS', WORKERS, request.worker) == 1
  local claimed, due = nil, math.huge
  if request and registered then claimed, due = claim(request) end
  -- A claim can delay the next job of a key that has a rate.
  local delay = not (claimed or more) and firstTimes[DELAYED] or firstTime(DELAYED)
  due = math.min(due, delay, firstTimes[EXPIRIES])
  local nextDue = due < math.huge and due or cjson.null
  return { now = now, refused = refused, more = more, registered = registered, nextDue = nextDue }, claimed
end

function operations.advance()
  return advance()
end
