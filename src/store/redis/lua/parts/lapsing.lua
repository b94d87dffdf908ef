-- Rates and locks are both sets of holds, scored by when they lapse. An index of each kind has the
-- time at which each set's last hold lapses, so that pruning finds those that nobody uses any more.

local function holdsIn(kind)
  local holds = { index = PREFIX .. kind .. 's' }

  function holds.key(name)
    return PREFIX .. kind .. ':' .. name
  end

  function holds.count(name)
    return call('ZCOUNT', holds.key(name), '(' .. NOW, '+inf')
  end

  function holds.firstLapse(name)
    local first = call('ZRANGE', holds.key(name), '(' .. NOW, '+inf', 'BYSCORE', 'LIMIT', 0, 1, 'WITHSCORES')
    return tonumber(first[2])
  end

  -- Each new hold clears away a few lapsed ones, so a set in steady use does not grow.
  function holds.add(name, holder, lapses)
    local key = holds.key(name)
    local lapsed = math.min(call('ZCOUNT', key, '-inf', NOW), 10)
    if lapsed > 0 then call('ZREMRANGEBYRANK', key, 0, lapsed - 1) end
    call('ZADD', key, lapses, holder)
    call('ZADD', holds.index, 'GT', lapses, name)
  end

  -- Drops some of the sets that have lapsed by `time`, and returns whether there may be more.
  function holds.drop(time)
    local names = call('ZRANGE', holds.index, '-inf', time, 'BYSCORE', 'LIMIT', 0, STEP)
    for _, name in ipairs(names) do
      call('UNLINK', holds.key(name))
      write('ZREM', holds.index, name)
    end
    return #names == STEP
  end

  return holds
end
