-- needs: rules/lifecycle data/readers
-- on demand: retries
-- A retry by hand, for `Store.retry` and for a claim with `only.reopen`. `change` is a `RetryChange`.

local function retryRefusal(job, change)
  local unknown = change.parents and firstMissingJob(change.parents)
  if unknown then return { refused = 'unknown-parent', id = tonumber(unknown) } end
  if change.isCycle then return { refused = 'cycle' } end
  local duplicate = job.finished and findDuplicate(job.unique)
  if duplicate then return { refused = 'not-unique', id = tonumber(duplicate.id) } end
  local hasBadParent = not change.parents and job.bad > 0
  for _, id in ipairs(change.parents or {}) do
    hasBadParent = hasBadParent or toVerdict(jobs.get(id)) == 'bad'
  end
  local isLax = change.lax or (change.lax == nil and job.lax)
  if hasBadParent and not isLax then return { refused = 'parent-failed' } end
end

local function retry(job, change)
  if job.status == 'finished' and job.hasSteps then clearSteps(job) end
  if change.parents then
    deleteParentEdges(job.id, -1)
    job.open, job.bad, job.linking = nil, nil, nil
    for _, id in ipairs(change.parents) do addEdge(job, id, toVerdict(jobs.get(id))) end
    redis.call('HINCRBY', META, 'rewired', 1)
  end
  -- Transition: retry
  detachJob(job)
  setExpiry(job, resolveTime(change.expires) or (isUnstarted(job) and job.expires or nil))
  for _, field in ipairs({ 'policy', 'priority', 'queue', 'lax' }) do
    if change[field] ~= nil then job[field] = change[field] end
  end
  job.started, job.spent, job.losses, job.postponements, job.progress = nil, nil, nil, nil, nil
  job.retries, job.requeues = job.retries + 1, job.requeues + 1
  job.retried, job.runAt = now, dueAt(change.runAt)
  openJob(job)
end

return { refusal = retryRefusal, apply = retry }
