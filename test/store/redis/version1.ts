// Writes a store in the layout of schema version 1, larger than the released sample.
import { Redis } from "ioredis";

const WRITE_JOBS = `
local PREFIX = '{jobwarden}:1:'
local function pad(id) return string.format('%016d', id) end
for _, job in ipairs(cjson.decode(ARGV[1])) do
  local id, status, group = pad(job.id), job.status, #job.queue .. ':' .. job.queue .. ':' .. job.task
  redis.call('HSET', KEYS[1], 'lastId', job.id, 'enqueued', job.id)
  redis.call('HINCRBY', PREFIX .. 'counts', status .. ':' .. group, 1)
  local state = (status == 'ready' or status == 'parked') and 'waiting' or status
  redis.call('ZADD', PREFIX .. state .. ':' .. group, 0, id)
  if job.input then redis.call('HSET', PREFIX .. 'inputs', id, job.input) end
  if job.hasSteps then redis.call('HSET', PREFIX .. 'steps:' .. id, 'step', '1') end
  if job.finished then redis.call('ZADD', PREFIX .. 'ended:' .. status, job.finished, id) end
  if status == 'ready' then
    redis.call('ZADD', PREFIX .. 'ready:' .. group, -(job.priority or 0), id)
    redis.call('SADD', PREFIX .. 'ready-tasks:' .. job.queue, job.task)
  end
  if job.key then
    local stored = redis.call('HGET', PREFIX .. 'lanes', job.key.name)
    local lane = stored and cmsgpack.unpack(stored) or { turns = 0, members = 0, holders = 1, next = id }
    lane.turns, lane.members = lane.turns + 1, lane.members + 1
    job.turn, job.holds = lane.turns, status == 'ready' or nil
    if status == 'parked' then redis.call('ZADD', PREFIX .. 'parked:' .. job.key.name, job.turn, id) end
    redis.call('HSET', PREFIX .. 'lanes', job.key.name, cmsgpack.pack(lane))
  end
  job.id, job.input, job.maker = nil, nil, job.maker and pad(job.maker)
  redis.call('HSET', PREFIX .. 'jobs', id, cmsgpack.pack(job))
end`;

/**
 * Fills an empty server with jobs 1 to `count`. `getFields(id)` gives what differs from a ready job of
 * task `t` in queue `q`. A key's first job must be ready and its others parked, and only a job that has
 * ended may have a maker. `rates` has the times at which the claims of each rate lapse.
 */
export async function writeVersion1(url, count, getFields, rates = {}) {
  const redis = new Redis(url);
  const meta = { version: 1, generation: 1, created: 0, server: "" };
  await redis.hset("{jobwarden}:meta", {
    ...meta,
    lastId: 0,
    lastSerial: 0,
    enqueued: 0,
    rewired: 0,
  });
  const usual = { task: "t", queue: "q", status: "ready", created: 0, runAt: 0 };
  for (let first = 1; first <= count; first += 1000) {
    const ids = Array.from({ length: Math.min(1000, count - first + 1) }, (_, at) => first + at);
    const jobs = ids.map((id) => ({ id, ...usual, ...getFields(id) }));
    await redis.eval(WRITE_JOBS, 1, "{jobwarden}:meta", JSON.stringify(jobs));
  }
  for (const [name, lapses] of Object.entries(rates)) {
    await redis.zadd(`{jobwarden}:1:rate:${name}`, ...lapses.flatMap((at, id) => [at, `${id}:1`]));
    await redis.zadd("{jobwarden}:1:rates", Math.max(...lapses), name);
  }
  redis.disconnect();
}
