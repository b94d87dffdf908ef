-- needs: data/schedules
-- Reads and removes schedules. `enqueue` writes them.

-- One page of schedules, as JSON texts: those with these names, those that are due, or all.
function operations.schedules(args)
  local names, cursor = args.names, '0'
  if args.dueWithin then
    names = call('ZRANGE', NEXT_RUNS, '-inf', now + args.dueWithin, 'BYSCORE', 'LIMIT', args.cursor, STEP)
    if #names == STEP then cursor = formatNumber(args.cursor + STEP) end
  end
  if names then return { now = now, cursor = cursor }, getFields(SCHEDULES, names) end
  local page, texts = call('HSCAN', SCHEDULES, args.cursor, 'COUNT', STEP), {}
  for index = 2, #page[2], 2 do texts[#texts + 1] = page[2][index] end
  return { now = now, cursor = page[1] }, texts
end

function operations.removeSchedule(args)
  call('ZREM', NEXT_RUNS, args.name)
  return call('HDEL', SCHEDULES, args.name) == 1
end
