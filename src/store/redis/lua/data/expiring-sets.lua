-- Rates and locks are both stored by name, in sorted sets whose members expire. Each kind also has an index of
-- the time at which a name's last member expires, so that pruning can find the names that are no longer used.

local RATES, LOCKS = PREFIX .. 'rates', PREFIX .. 'locks'
local function lockKey(name) return PREFIX .. 'lock:' .. name end

-- Makes `owner` hold a lock until `expires`. With the mode 'GT', a later expiry is kept.
local function setLock(name, owner, expires, mode)
  call('ZADD', lockKey(name), mode or 'CH', formatNumber(expires), owner)
  call('ZADD', LOCKS, 'GT', formatNumber(expires), name)
end

-- A `Hold` on a key or a task is a lock.
local function holdName(scope, name) return HOLD_PREFIX .. scope .. ':' .. name end

-- When a hold ends. Nil if there is none.
local function holdEnd(scope, name)
  local expires = tonumber(call('ZRANGE', lockKey(holdName(scope, name)), -1, -1, 'WITHSCORES')[2] or now)
  return expires > now and expires or nil
end

-- The period of a unique name (see `NewJob.uniqueFor`) is in an index of the same kind. Its key has the job's id.
local UNIQUE_PERIODS = PREFIX .. 'unique-periods'
local function uniquePeriodKey(name) return PREFIX .. 'unique-period:' .. name end

-- A rate has two sorted sets of the same claims: scored by when they stop counting, and by when they were made.
local function rateKeys(name) return PREFIX .. 'rate:' .. name, PREFIX .. 'rate-times:' .. name end

-- Deletes some of the names in `index` that have expired by `limit`, and returns whether there may be more.
local function dropLapsedNames(index, getKeys, limit)
  local names = call('ZRANGE', index, '-inf', limit, 'BYSCORE', 'LIMIT', 0, STEP)
  for _, name in ipairs(names) do
    call('UNLINK', getKeys(name))
    write('ZREM', index, name)
  end
  return #names == STEP
end
