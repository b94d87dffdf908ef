-- needs: data/records
-- The Redis keys of staged insertions, and their pins.
--
-- A staged insertion pins the jobs that will be parents of its own. Pruning keeps a pinned job, and removing
-- one leaves its verdict in the pin. So the children get the same verdicts as if they had all been added at
-- once.

-- The stages that are committed and still have parts, in order of arrival.
local COMMITTED_STAGES = PREFIX .. 'unfolding'
local function partsKey(stage) return PREFIX .. 'parts:' .. stage end
local function stageKey(stage) return PREFIX .. 'stage:' .. stage end
local function answersKey(stage) return PREFIX .. 'answers:' .. stage end

-- The stages that have pins, scored by when the pins expire.
local STAGES_WITH_PINS = PREFIX .. 'pinning'
local function pinsKey(stage) return PREFIX .. 'pins:' .. stage end

local pinning

-- The keys of the pins on a job.
local function findPins(id)
  pinning = pinning or call('ZRANGE', STAGES_WITH_PINS, NOW, '+inf', 'BYSCORE')
  local keys = {}
  for _, stage in ipairs(pinning) do
    if call('HEXISTS', pinsKey(stage), id) == 1 then keys[#keys + 1] = pinsKey(stage) end
  end
  return keys
end
