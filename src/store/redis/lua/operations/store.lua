-- needs: data/status
-- The store as a whole: creating, pausing and resetting it.

-- Ids follow the server's clock (see rules/insert.lua). On a new server whose clock is behind the last id, they
-- skip one minute, to get past any ids that the old server gave out and this one never received.
local IDS_SKIPPED = 60000000

-- Runs first on every connection. Returns false if there is no store and none may be created.
--
-- A server that has restarted or taken over may have lost the latest claims, which workers still hold. So the
-- claim counts of the existing jobs continue from `claimFloor`, which is higher than any earlier claim. Without
-- INFO a new server cannot be recognised, so every connection is treated as the first to one.
function operations.open(args)
  local info = redis.pcall('INFO', 'server', 'memory', 'replication')
  if type(info) ~= 'string' then info = '' end
  local server = (info:match('run_id:(%x+)') or '') .. (info:match('master_replid:(%x+)') or '')
  if not version then
    if not args.create then return false end
    redis.call(
      'HSET', META, 'version', SCHEMA_VERSION, 'generation', 1, 'created', NOW, 'server', server,
      'lastId', 0, 'lastSerial', 0, 'enqueued', 0, 'rewired', 0
    )
  elseif server == '' or server ~= redis.call('HGET', META, 'server') then
    local lastId = tonumber(redis.call('HGET', META, 'lastId'))
    local clock = timeAsId(lastId)
    if lastId > clock and server ~= '' then lastId = lastId + IDS_SKIPPED end
    lastId = formatNumber(math.max(lastId, clock))
    redis.call('HSET', META, 'lastId', lastId, 'claimFloor', lastId)
    if server ~= '' then redis.call('HSET', META, 'server', server) end
  end
  return {
    eviction = info:match('maxmemory_policy:([%w-]+)') or 'noeviction',
    needsMigration = needsMigration and true or false,
  }
end

function operations.setPaused(args)
  call(args.paused and 'SADD' or 'SREM', PAUSED, args.queue)
  if not args.paused then hints.ready = true end
end

-- Empties the store at once, by switching to a new generation of keys. `deleteOldKeys` then frees the old ones.
function operations.reset()
  redis.call('HINCRBY', META, 'generation', 1)
  redis.call('HSET', META, 'enqueued', 0, 'sweep', 0)
  hints.ended, hints.inbox = true, true
end

-- Deletes some keys of earlier generations, and returns whether there may be more.
function operations.deleteOldKeys()
  local cursor = redis.call('HGET', META, 'sweep')
  if not cursor then return false end
  local page = redis.call('SCAN', cursor, 'MATCH', ROOT:gsub('%p', '\\%0') .. '[0-9]*', 'COUNT', STEP)
  for _, key in ipairs(page[2]) do
    if key:sub(1, #PREFIX) ~= PREFIX then redis.call('UNLINK', key) end
  end
  if page[1] == '0' then redis.call('HDEL', META, 'sweep') else redis.call('HSET', META, 'sweep', page[1]) end
  return page[1] ~= '0'
end
