-- needs: status
-- The store as a whole: creating, pausing and resetting it.

-- A crash or a failover can lose the latest writes. Ids then skip this far ahead, so that the id of a
-- lost job, which a producer or a worker may still hold, is not given to another.
local IDS_SKIPPED = 1000000

-- Runs first on every connection. Returns false if there is no store and none may be created.
function operations.open(args)
  local info = redis.pcall('INFO', 'server', 'memory')
  if type(info) ~= 'string' then info = '' end
  local server = info:match('run_id:(%x+)') or ''
  if not version then
    if not args.create then return false end
    -- If the server has lost everything, only the time is known to be above every id given.
    local lastId = args.isReopening and string.format('%d', now * 1000) or 0
    redis.call(
      'HSET', META, 'version', SCHEMA_VERSION, 'generation', 1, 'created', NOW, 'server', server,
      'lastId', lastId, 'lastSerial', 0, 'enqueued', 0, 'rewired', 0
    )
  elseif server ~= '' and server ~= redis.call('HGET', META, 'server') then
    redis.call('HSET', META, 'server', server)
    redis.call('HINCRBY', META, 'lastId', IDS_SKIPPED)
  end
  return { eviction = info:match('maxmemory_policy:([%w-]+)') or 'noeviction' }
end

function operations.setPaused(args)
  call(args.paused and 'SADD' or 'SREM', PAUSED, args.queue)
  if not args.paused then hints.ready = true end
end

-- Forgets everything at once, by moving to keys that are empty. `sweep` frees the old ones.
function operations.reset()
  redis.call('HINCRBY', META, 'generation', 1)
  redis.call('HSET', META, 'enqueued', 0, 'sweep', 0)
  hints.ended, hints.inbox = true, true
end

-- Frees some keys of earlier generations, and returns whether there may be more.
function operations.sweep()
  local cursor = redis.call('HGET', META, 'sweep')
  if not cursor then return false end
  local page = redis.call('SCAN', cursor, 'MATCH', ROOT:gsub('%p', '\\%0') .. '[0-9]*', 'COUNT', STEP)
  for _, key in ipairs(page[2]) do
    if key:sub(1, #PREFIX) ~= PREFIX then redis.call('UNLINK', key) end
  end
  if page[1] == '0' then redis.call('HDEL', META, 'sweep') else redis.call('HSET', META, 'sweep', page[1]) end
  return page[1] ~= '0'
end
