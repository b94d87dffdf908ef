-- `SCHEDULES` has each schedule as JSON, by name. `NEXT_RUNS` has the names of those that are not paused,
-- scored by their next run.

local SCHEDULES = PREFIX .. 'schedules'
local NEXT_RUNS = PREFIX .. 'next-runs'
