-- needs: status lapsing
-- The turns and holds of each job key, by the rules of `JobKey`.

local rates = holdsIn('rate')

-- `next` is the job that was admitted and has not been claimed. `members` is how many have a turn.
local lanes = recordsIn(PREFIX .. 'lanes', { holders = 0, turns = 0, members = 0 })

local function laneOf(job)
  local lane = lanes.get(job.key.name) or lanes.add(job.key.name, {})
  lanes.save(lane)
  return lane
end

local function countClaim(name, rate, job)
  if rate then rates.add(name, job.id .. ':' .. job.claims, now + rate.per) end
end

local function admit(lane)
  if lane.members == 0 then return lanes.drop(lane) end
  if lane.next then return end
  local id = call('ZRANGE', parkedKey(lane.id), '0', '0')[1]
  local job = id and jobs.get(id)
  if not job or (not job.holds and lane.holders >= job.key.concurrency) then return end
  if not job.holds then lane.holders = lane.holders + 1 end
  job.holds = true
  lane.next = id
  local rate = job.key.rate
  if not rate or rates.count('key:' .. lane.id) < rate.limit then return setStatus(job, 'ready') end
  job.runAt = rates.firstLapse('key:' .. lane.id)
  setStatus(job, 'delayed')
end

local function park(job)
  local lane = laneOf(job)
  if not job.turn then
    lane.turns = lane.turns + 1
    lane.members = lane.members + 1
    job.turn = lane.turns
  end
  if lane.next == job.id then lane.next = nil end
  setStatus(job, 'parked')
  admit(lane)
end

-- For a job that has just been claimed.
local function passKey(job)
  countClaim('key:' .. job.key.name, job.key.rate, job)
  local lane = laneOf(job)
  lane.next = nil
  admit(lane)
end

-- For a job that is not parked, or no longer.
local function leaveKey(job)
  if not job.turn then return end
  local lane = laneOf(job)
  lane.members = lane.members - 1
  if job.holds then lane.holders = lane.holders - 1 end
  if lane.next == job.id then lane.next = nil end
  job.turn, job.holds = nil, nil
  admit(lane)
end
