-- needs: data/records
-- The edges between parents and children, and the link from a maker to the jobs that it enqueued.

-- By child id and parent id, the parent's verdict as last passed to the child.
local EDGES = PREFIX .. 'edges'
local function parentsKey(id) return PREFIX .. 'parents:' .. id end
local function childrenKey(id) return PREFIX .. 'children:' .. id end
local function madeKey(id) return PREFIX .. 'made:' .. id end

-- Work that is deferred to `advance`. Each is a list of job ids, and the first two have a hash of details by
-- id.
local PENDING_VERDICTS, VERDICTS = PREFIX .. 'untold', PREFIX .. 'verdicts'
local CANCELLED_MAKERS, REASONS = PREFIX .. 'cancelled-makers', PREFIX .. 'reasons'
local PENDING_EDGE_DELETES = PREFIX .. 'unlinking'

-- What a parent means for its children: see `Verdict`.
local function toVerdict(job)
  if job.status == 'failed' or job.status == 'cancelled' then return 'bad' end
  return job.status == 'finished' and 'good' or 'open'
end

-- Changes a child's count of `open` or `bad` parents. Good ones are not counted.
local function countVerdict(child, verdict, change)
  if verdict ~= 'good' then child[verdict] = child[verdict] + change end
  jobs.save(child)
end

local function addEdge(child, parentId, verdict)
  local parent = jobs.get(parentId)
  if parent and not parent.hasChildren then
    parent.hasChildren = true
    jobs.save(parent)
  end
  child.hasParents = true
  write('HSET', EDGES, child.id .. parentId, verdict)
  write('ZADD', parentsKey(child.id), '0', parentId)
  write('ZADD', childrenKey(parentId), '0', child.id)
  countVerdict(child, verdict, 1)
end

-- Removes up to `count` of the edges to a job's parents, and returns how many.
local function deleteParentEdges(id, count)
  local parents = idsAfter(parentsKey(id), nil, count)
  for _, parent in ipairs(parents) do
    write('HDEL', EDGES, id .. parent)
    write('ZREM', parentsKey(id), parent)
    write('ZREM', childrenKey(parent), id)
  end
  return #parents
end

local function firstMissingJob(ids)
  jobs.fetch(ids)
  for _, id in ipairs(ids) do
    if not jobs.get(id) then return id end
  end
end

-- Has `advance` pass a verdict to a job's children. It replaces an earlier verdict that has reached only some
-- of them.
local function propagateVerdictLater(job, verdict)
  if call('HSET', VERDICTS, job.id, verdict) == 1 then
    call('RPUSH', PENDING_VERDICTS, job.id)
  end
end

-- Has `advance` cancel the unfinished jobs that this job enqueued.
local function cancelMadeLater(id, reason)
  if call('EXISTS', madeKey(id)) == 1 and call('HSET', REASONS, id, reason or '') == 1 then
    call('RPUSH', CANCELLED_MAKERS, id)
  end
end
