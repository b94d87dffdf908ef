-- Records of the jobs that the store has ended by itself, oldest first, kept until `takeEndings` returns them.

local ENDINGS = PREFIX .. 'endings'

local function recordEnding(job, reason)
  local ending = { id = job.id, task = job.task, queue = job.queue, failure = job.failure, reason = reason, at = now }
  write('RPUSH', ENDINGS, cmsgpack.pack(ending))
end

-- Removes and returns up to `STEP` records made at or before the time `limit`, and whether there may be more.
local function popEndings(limit)
  local taken, bytes = {}, 0
  while #taken < STEP and bytes < MAX_ANSWER_BYTES do
    local packed = call('LINDEX', ENDINGS, 0)
    local ending = packed and cmsgpack.unpack(packed)
    if not ending or ending.at > limit then return taken, false end
    call('LPOP', ENDINGS)
    taken[#taken + 1], bytes = ending, bytes + #packed
  end
  return taken, true
end
