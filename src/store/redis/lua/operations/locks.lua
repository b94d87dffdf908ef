-- needs: data/expiring-sets
-- Named locks.

local function isHeld(name, owner)
  return tonumber(call('ZSCORE', lockKey(name), owner) or now) > now
end

local function holdCount(name)
  return call('ZCOUNT', lockKey(name), '(' .. NOW, '+inf')
end

function operations.lock(args)
  local name, key = args.name, lockKey(args.name)
  if not isHeld(name, args.owner) and holdCount(name) >= args.limit then return false end
  if args.duration <= 0 then return true end
  -- Each new hold deletes a few expired ones, so a lock in steady use does not grow.
  local lapsed = math.min(call('ZCOUNT', key, '-inf', NOW), 10)
  if lapsed > 0 then call('ZREMRANGEBYRANK', key, 0, lapsed - 1) end
  setLock(name, args.owner, now + args.duration)
  return true
end

function operations.unlock(args)
  local name, owner = args.name, args.owner
  local count = owner and (isHeld(name, owner) and 1 or 0) or holdCount(name)
  if owner then call('ZREM', lockKey(name), owner) else call('UNLINK', lockKey(name)) end
  if call('EXISTS', lockKey(name)) == 0 then call('ZREM', LOCKS, name) end
  if name:sub(1, #HOLD_PREFIX) == HOLD_PREFIX then hints.ready = true end
  return count
end

-- The holds of these names, or of one page of all names.
function operations.locks(args)
  local names, cursor, holds = args.names, '0', {}
  if not names then
    local page = call('ZSCAN', LOCKS, args.cursor, 'COUNT', STEP)
    names, cursor = {}, page[1]
    for index = 1, #page[2], 2 do names[#names + 1] = page[2][index] end
  end
  for _, name in ipairs(names) do
    local flat = call('ZRANGE', lockKey(name), '(' .. NOW, '+inf', 'BYSCORE', 'WITHSCORES')
    for index = 1, #flat, 2 do
      holds[#holds + 1] = { name = name, owner = flat[index], expires = tonumber(flat[index + 1]) }
    end
  end
  return { holds = holds, cursor = cursor }
end

-- Deletes some locks, for `Store.reset`. Returns whether there may be more.
function operations.dropLocks()
  return dropLapsedNames(LOCKS, lockKey, '+inf')
end
