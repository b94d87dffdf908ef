// What a user does to the queue. Each action is one or more steps, and writes its results to the log.
import { QUEUES, randomJob, SCHEDULES } from "./jobs.js";
import { hasEnded } from "./ledger.js";

const NEVER = "30 days";
const REFUSALS = ["CONFLICT", "NOT_FOUND"];

export function startWorker(world, options) {
  return world.step(`work ${JSON.stringify(options)}`, async () => {
    const worker = await world.queue.work({
      ...options,
      queues: QUEUES,
      missingAfter: NEVER,
      abandonAfter: NEVER,
      repairInterval: Number.POSITIVE_INFINITY,
    });
    world.workers.push({ ...options, id: worker.id, worker, isOpen: true });
  });
}

export function pass(world, ms) {
  return world.step(`pass ${ms} ms`, () => {
    world.clock.now += ms;
  });
}

export function openGate(world, gate, verdict) {
  const what = gate.step ? `step ${gate.step}` : "handler";
  return world.step(`${verdict}: ${what} of job ${gate.attempt.id}`, () => gate.open(verdict));
}

export function repair(world) {
  return world.step("repair", async () => {
    await world.queue.repair();
    world.log.push({ type: "repaired" });
  });
}

/** A stored job, most often one that `isPreferred`. */
function pickJob({ after, random }, isPreferred) {
  const all = [...after.values()];
  const preferred = all.filter(isPreferred);
  return random.pick(preferred.length > 0 && random.chance(0.7) ? preferred : all);
}

const CALLS = {
  cancel: (job) => job.cancel("by hand"),
  retry: (job, { options }) => job.retry(options),
  remove: (job) => job.remove(),
  run: (job, { queue }) => queue.run(job.id),
};

async function callOnJob(world, type, info, options) {
  if (!info) return;
  const { id } = info;
  const { queue } = world;
  await world.step(`${type} job ${id} ${options ? JSON.stringify(options) : ""}`, async () => {
    // `queue.run` returns only when the attempt has ended, so a call counts as accepted until it is refused.
    const entry = { type, id, options };
    world.log.push(entry);
    try {
      entry.isRefused = (await CALLS[type](await queue.job(id), { queue, options })) === false;
    } catch (error) {
      if (!REFUSALS.includes(error.code)) throw error;
      entry.isRefused = true;
    }
  });
}

const isRunning = ({ state }) => state === "running";

export const actions = {
  enqueue(world) {
    const { task, options, script } = randomJob(world.random, world.mix, [...world.after.keys()]);
    if (world.random.chance(0.02)) options.parents = ["999999"];
    const input = { serial: ++world.serial, script };
    return world.step(`enqueue ${task} ${JSON.stringify({ input, options })}`, async () => {
      try {
        const { id } = await world.queue.enqueue(task, input, options);
        world.log.push({ type: "enqueued", id, task, input, options });
      } catch (error) {
        if (error.code !== "NOT_FOUND" || !options.parents?.includes("999999")) throw error;
        world.log.push({ type: "enqueue refused", input });
      }
    });
  },

  async openGate(world) {
    const gate = world.random.pick([...world.gates]);
    const verdict = world.random.weighted({ finish: 5, throw: 3, snooze: gate?.step ? 0 : 2 });
    if (gate) await openGate(world, gate, verdict);
  },

  /** Has whichever jobs run snooze again and again, which must not keep the others from their turn. */
  async keepSnoozing(world) {
    for (let round = 0; round < 6; round++) {
      const gate = [...world.gates].findLast(({ step }) => !step);
      if (gate) await openGate(world, gate, "snooze");
    }
  },

  pass: (world) => pass(world, world.random.pick([1000, 1000, 2000, 5000])),
  repair,

  cancel: (world) => callOnJob(world, "cancel", pickJob(world, isRunning)),
  remove: (world) => callOnJob(world, "remove", pickJob(world, hasEnded)),
  run: (world) => callOnJob(world, "run", pickJob(world, hasEnded)),

  retry(world) {
    const options = world.random.pick([{}, {}, {}, { expire: 2000 }, { delay: 1000, priority: 1 }]);
    return callOnJob(
      world,
      "retry",
      pickJob(world, ({ error }) => error),
      options,
    );
  },

  /** Retries or removes a job whose cancelled handler may not have returned. */
  async cancelAndReplace(world) {
    const info = pickJob(world, (one) => isRunning(one) && one.key);
    await callOnJob(world, "cancel", info);
    await callOnJob(world, world.random.pick(["retry", "remove"]), info);
  },

  async startWorker(world) {
    const { pick } = world.random;
    if (world.workers.filter(({ isOpen }) => isOpen).length < 2)
      await startWorker(world, { concurrency: pick([1, 1, 2, 3]), prefetch: pick([0, 0, 1, 3]) });
  },

  async stopWorker(world) {
    const entry = world.random.pick(world.workers.filter(({ hasStopped }) => !hasStopped));
    if (!entry) return;
    const isGraceful = entry.isOpen && world.random.chance(0.5);
    const own = world.attempts.filter(({ worker }) => worker === entry.id);
    await world.step(
      `stop worker ${isGraceful ? "gracefully" : "with grace 0"}`,
      async () => {
        entry.isOpen = false;
        if (own.some(({ hasReturned }) => !hasReturned))
          world.reach(`a busy worker stopped ${isGraceful ? "gracefully" : "with grace 0"}`);
        const stopped = entry.worker.stop(isGraceful ? {} : { grace: 0 });
        // The docs let a handler that outlasts the deadline run beside its successor.
        if (!isGraceful) for (const attempt of own) attempt.isAbandoned = true;
        await stopped;
        for (const gate of world.gates) if (gate.attempt.isAbandoned) gate.open("abort");
        entry.hasStopped = true;
      },
      { hasDeadline: !isGraceful },
    );
  },

  schedule(world) {
    const { pick, chance } = world.random;
    const name = pick([...SCHEDULES, ...world.schedules.keys()]);
    const options = { task: pick(["plain", "other"]), every: 3000, overlap: name };
    if (chance(world.mix.expire)) options.expire = 2000;
    return world.step(`schedule ${JSON.stringify(options)}`, async () => {
      const old = world.schedules.get(name);
      await world.queue.schedule(name, { ...options, input: { serial: 0, script: {} } });
      const hasChangedTask = old !== undefined && (old.hasChangedTask || old.task !== options.task);
      world.schedules.set(name, { ...options, lastTick: old?.lastTick, hasChangedTask });
    });
  },

  togglePause(world) {
    const call = world.paused.delete("second") ? "resume" : "pause";
    if (call === "pause") world.paused.add("second");
    return world.step(`${call} second`, () => world.queue[call]("second"));
  },
};

/** How often each action is taken. */
export const WEIGHTS = {
  enqueue: 26,
  openGate: 30,
  keepSnoozing: 2,
  pass: 12,
  repair: 5,
  cancel: 4,
  retry: 5,
  remove: 2,
  run: 3,
  cancelAndReplace: 3,
  startWorker: 5,
  stopWorker: 3,
  schedule: 2,
  togglePause: 1,
};
