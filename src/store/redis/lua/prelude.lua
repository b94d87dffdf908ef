-- The start of every script: read this file first. scripts.ts builds a script from this prelude, the files
-- named by `needs:` lines, and one file of operations/. They share one scope, so a local of one file is visible
-- in the next.
--
-- KEYS[1] is the `meta` hash (see connection/script-runner.ts). ARGV is:
--   1. the name of a function in `operations`;
--   2. the time of a test's clock, or '';
--   3. the operation's arguments, as JSON;
--   4. a text that is not decoded as JSON, or ''.
--
-- Redis does not roll back a script that fails, so nothing may fail after the first write. Arguments are
-- checked before they are sent, no command gets more than a few thousand arguments, and a command that the
-- server may forbid is called with pcall.

local META = KEYS[1]
local ROOT = META:sub(1, -#'meta' - 1)
local version, generation, migration, claimFloor =
  unpack(redis.call('HMGET', META, 'version', 'generation', 'migration', 'claimFloor'))
local needsMigration = version and (migration or tonumber(version) < SCHEMA_VERSION)

-- Every other key starts with this. A reset increments the generation.
local PREFIX = ROOT .. (generation or '') .. ':'

local time = redis.call('TIME')
local now = tonumber(ARGV[2]) or time[1] * 1000 + math.floor(time[2] / 1000)

-- Formats a number exactly. Lua's `..` and cjson round to 14 digits, which is too few for an id, a claim or a
-- time. Results are cached, because formatting is slow and the jobs of one call share most of their numbers.
local formatted = { [0] = '0', [1] = '1' }
local function formatNumber(number)
  local text = formatted[number]
  if not text then
    text = string.format(number % 1 == 0 and math.abs(number) < 2 ^ 53 and '%d' or '%.17g', number)
    formatted[number] = text
  end
  return text
end
local NOW = formatNumber(now)

-- The server's time as an id: microseconds since 2025. Such an id has fewer than 16 digits, so it is padded
-- with a zero, and Redis compares that text faster than one that looks like an integer. Version 1 used
-- microseconds since 1970 for a store that had been emptied, so a store whose ids have 16 digits continues that
-- way.
local function timeAsId(lastId)
  return (time[1] - (lastId < 1e15 and 1735689600 or 0)) * 1000000 + time[2]
end

local operations = {}
-- Functions that run after the operation, to write what it has accumulated.
local finalizers = {}
-- The hints to publish when the script ends.
local hints = {}

-- Consecutive writes to one key are buffered and sent as one command, since a call costs more than the work in
-- it.
local buffered, sizes = {}, {}

local function flush(key)
  local command = buffered[key]
  if command then
    buffered[key] = nil
    redis.call(unpack(command, 1, sizes[key]))
  end
end

-- A buffered write: adds one item, or one pair, to a command that accepts many.
local function write(name, key, first, second)
  local command, size = buffered[key], sizes[key]
  if command and command[1] == name and size < 2 * STEP then
    command[size + 1], command[size + 2] = first, second
  else
    if command then flush(key) end
    buffered[key], size = { name, key, first, second }, 2
  end
  sizes[key] = size + (second and 2 or 1)
end

-- Runs a command now, after any buffered writes to its key.
local function call(name, key, ...)
  if buffered[key] then flush(key) end
  return redis.call(name, key, ...)
end

-- The values of any number of a hash's fields, with false for a missing one.
local function getFields(key, fields)
  if #fields == 0 then return {} end
  local values = call('HMGET', key, unpack(fields, 1, math.min(#fields, STEP)))
  for from = STEP + 1, #fields, STEP do
    local page = call('HMGET', key, unpack(fields, from, math.min(#fields, from + STEP - 1)))
    for index, value in ipairs(page) do values[from + index - 1] = value end
  end
  return values
end

-- Up to `count` ids from a sorted set, starting after `after`. All ids have the same width, so they sort as
-- text.
local function idsAfter(key, after, count)
  return call('ZRANGE', key, after and '(' .. after or '-', '+', 'BYLEX', 'LIMIT', 0, count)
end

-- A placeholder for the table that `make` returns, which is created on first use. Every call of a script
-- creates all its functions again, and this saves plain jobs the cost of creating those for keys, rates and so
-- on.
local function onDemand(make)
  return setmetatable({}, {
    __index = function(placeholder, name)
      local made = make()
      setmetatable(placeholder, { __index = made })
      return made[name]
    end,
  })
end

local function toSet(list)
  local set = {}
  for _, item in ipairs(list) do set[item] = true end
  return set
end

-- Encodes JSON with exact numbers. An empty table becomes a list.
local function encode(value)
  if type(value) == 'number' then return formatNumber(value) end
  if type(value) == 'boolean' then return value and 'true' or 'false' end
  if type(value) ~= 'table' then return cjson.encode(value) end
  local items = {}
  if value[1] ~= nil or next(value) == nil then
    for index, item in ipairs(value) do items[index] = encode(item) end
    return '[' .. table.concat(items, ',') .. ']'
  end
  for name, item in pairs(value) do items[#items + 1] = '"' .. name .. '":' .. encode(item) end
  return '{' .. table.concat(items, ',') .. '}'
end

-- Called by the last line of every script. An operation returns its answer, which is sent as JSON, and
-- optionally texts, which are sent as they are because escaping large ones is slow.
-- A reply of 0 means that nothing was done, because the store has to be migrated first.
local function run()
  if tonumber(version or 0) > SCHEMA_VERSION then return redis.error_reply('NEWER ' .. version) end
  if not version and ARGV[1] ~= 'open' then return redis.error_reply('EMPTIED of the queue') end
  if needsMigration and ARGV[1] ~= 'open' and ARGV[1] ~= 'migrate' then return 0 end
  local answer, texts = operations[ARGV[1]](cjson.decode(ARGV[3]))
  for _, finalize in ipairs(finalizers) do finalize() end
  for key in pairs(buffered) do flush(key) end
  local names = {}
  for hint in pairs(hints) do names[#names + 1] = hint end
  if #names > 0 then
    redis.pcall('PUBLISH', ROOT:match('{[^{]*$') .. 'hints', table.concat(names, ' '))
  end
  return { encode(answer or false), texts }
end
