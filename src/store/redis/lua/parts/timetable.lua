-- Schedules by name, as JSON, and the names of those that are not paused by their next run.

local SCHEDULES = PREFIX .. 'schedules'
local NEXT_RUNS = PREFIX .. 'next-runs'
