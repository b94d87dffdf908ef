-- needs: lapsing
-- Named locks.

local locks = holdsIn('lock')

local function isHeld(name, owner)
  return tonumber(call('ZSCORE', locks.key(name), owner) or now) > now
end

function operations.lock(args)
  if not isHeld(args.name, args.owner) and locks.count(args.name) >= args.limit then return false end
  if args.duration > 0 then locks.add(args.name, args.owner, now + args.duration) end
  return true
end

function operations.unlock(args)
  local name, owner = args.name, args.owner
  local count = owner and (isHeld(name, owner) and 1 or 0) or locks.count(name)
  if owner then call('ZREM', locks.key(name), owner) else call('UNLINK', locks.key(name)) end
  if call('EXISTS', locks.key(name)) == 0 then call('ZREM', locks.index, name) end
  return count
end

-- The holds of these names, or of one page of all names.
function operations.locks(args)
  local names, cursor, holds = args.names, '0', {}
  if not names then
    local page = call('ZSCAN', locks.index, args.cursor, 'COUNT', STEP)
    names, cursor = {}, page[1]
    for index = 1, #page[2], 2 do names[#names + 1] = page[2][index] end
  end
  for _, name in ipairs(names) do
    local flat = call('ZRANGE', locks.key(name), '(' .. NOW, '+inf', 'BYSCORE', 'WITHSCORES')
    for index = 1, #flat, 2 do
      holds[#holds + 1] = { name = name, owner = flat[index], expires = tonumber(flat[index + 1]) }
    end
  end
  return { holds = holds, cursor = cursor }
end

-- Returns whether there may be more.
function operations.dropLocks()
  return locks.drop('+inf')
end
