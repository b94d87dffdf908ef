-- Rates and locks are both stored by name, in sorted sets whose members expire. Each kind also has an index of
-- the time at which a name's last member expires, so that pruning can find the names that are no longer used.

local RATES, LOCKS = PREFIX .. 'rates', PREFIX .. 'locks'
local function lockKey(name) return PREFIX .. 'lock:' .. name end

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
