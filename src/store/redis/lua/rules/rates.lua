-- needs: data/expiring-sets
-- on demand: rates
-- The claims that each rate has counted, by the rules of `RateLimit`. A name is `task:…` or `key:…`.

local function deleteClaims(name, claims)
  if #claims == 0 then return end
  local lapses, times = rateKeys(name)
  redis.call('ZREM', lapses, unpack(claims))
  redis.call('ZREM', times, unpack(claims))
end

-- How many more claims a rate allows now. If more than `STEP` claims have expired and `per` has been made
-- longer since, the answer is too low until later calls have deleted them all.
local function remainingClaims(name, rate)
  local lapses, times = rateKeys(name)
  deleteClaims(name, redis.call('ZRANGE', lapses, '-inf', NOW, 'BYSCORE', 'LIMIT', 0, STEP))
  return rate.limit - redis.call('ZCOUNT', times, '(' .. formatNumber(now - rate.per), '+inf')
end

-- When the oldest counted claim stops counting or, if there is none, when a claim made now would.
local function nextLapse(name, rate)
  local lapses, times = rateKeys(name)
  local since = now - rate.per
  local oldest = redis.call('ZRANGE', times, '(' .. formatNumber(since), '+inf', 'BYSCORE', 'LIMIT', 0, 1, 'WITHSCORES')
  local lapse = tonumber(oldest[2] or now) + rate.per
  -- A claim made under a shorter `per` may expire before that. Only 20 are checked, since an answer that is too
  -- early does no harm.
  local sooner = redis.call(
    'ZRANGE', lapses, '(' .. NOW, '(' .. formatNumber(lapse), 'BYSCORE', 'LIMIT', 0, 20, 'WITHSCORES'
  )
  for index = 1, #sooner, 2 do
    local counts = tonumber(redis.call('ZSCORE', times, sooner[index])) > since
    if counts or index == 39 then return tonumber(sooner[index + 1]) end
  end
  return lapse
end

local function countClaim(name, rate)
  local lapses, times = rateKeys(name)
  local claim = string.format('%016d', redis.call('HINCRBY', META, 'lastRateClaim', 1))
  local lapse = formatNumber(now + rate.per)
  redis.call('ZADD', lapses, lapse, claim)
  redis.call('ZADD', times, NOW, claim)
  call('ZADD', RATES, 'GT', lapse, name)
end

-- Removes one claim made at the time `at` from a rate, if it has one.
local function uncountClaim(name, at)
  local _, times = rateKeys(name)
  deleteClaims(name, redis.call('ZRANGE', times, formatNumber(at), formatNumber(at), 'BYSCORE', 'LIMIT', 0, 1))
end

return { remaining = remainingClaims, nextLapse = nextLapse, countClaim = countClaim, uncountClaim = uncountClaim }
