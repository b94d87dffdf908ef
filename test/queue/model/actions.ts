// The actions that a user can take on the queue. Each runs one or more steps, and writes its
// results to the log.

import { hasEnded } from "./job-records.js";
import { QUEUES, randomJob, SCHEDULES, TASKS } from "./jobs.js";

const NEVER = "30 days";
const REFUSAL_CODES = ["CONFLICT", "NOT_FOUND"];

export function startWorker(harness, options) {
  return harness.step(`work ${JSON.stringify(options)}`, async () => {
    const worker = await harness.queue.work({
      ...options,
      queues: QUEUES,
      missingAfter: NEVER,
      abandonAfter: NEVER,
      repairInterval: Number.POSITIVE_INFINITY,
    });
    harness.workers.push({ ...options, id: worker.id, worker, isOpen: true });
  });
}

export function pass(harness, ms) {
  return harness.step(`pass ${ms} ms`, () => {
    harness.clock.now += ms;
  });
}

export function openGate(harness, gate, instruction) {
  const what = gate.step ? `step ${gate.step}` : "handler";
  return harness.step(`${instruction}: ${what} of job ${gate.attempt.id}`, () =>
    gate.open(instruction),
  );
}

export function repair(harness) {
  return harness.step("repair", async () => {
    await harness.queue.repair();
    harness.log.push({ type: "repaired" });
  });
}

/** Picks a stored job, usually one for which `isPreferred` is true. */
function pickJob({ after, random }, isPreferred) {
  const all = [...after.values()];
  const preferred = all.filter(isPreferred);
  return random.pick(preferred.length > 0 && random.chance(0.7) ? preferred : all);
}

const CALLS = {
  cancel: (job) => job.cancel("by hand"),
  retry: (job, { options }) => job.retry(options),
  remove: (job) => job.remove(),
  send: (job, { options }) => job.send("answer", options.message),
  run: (job, { queue }) => queue.run(job.id),
};

async function callOnJob(harness, type, info, options) {
  if (!info) return;
  const { id } = info;
  const { queue } = harness;
  await harness.step(`${type} job ${id} ${options ? JSON.stringify(options) : ""}`, async () => {
    // `queue.run` returns only when the attempt has ended, so a call counts as accepted until it is refused.
    const entry = { type, id, options };
    harness.log.push(entry);
    try {
      entry.isRefused = (await CALLS[type](await queue.job(id), { queue, options })) === false;
    } catch (error) {
      if (!REFUSAL_CODES.includes(error.code)) throw error;
      entry.isRefused = true;
    }
  });
}

/** Whether a gate is that of a handler which serves a single job, and not that of a step. */
const hasOwnHandler = ({ step, attempt }) => !step && !TASKS[attempt.task].batchSize;

const isRunning = ({ state }) => state === "running";

export const actions = {
  enqueue(harness) {
    const { task, options, script } = randomJob(harness.random, harness.mix, [
      ...harness.after.keys(),
    ]);
    if (harness.random.chance(0.02)) options.parents = ["999999"];
    const input = { serial: ++harness.serial, script };
    return harness.step(`enqueue ${task} ${JSON.stringify({ input, options })}`, async () => {
      try {
        const { id } = await harness.queue.enqueue(task, input, options);
        harness.log.push({ type: "enqueued", id, task, input, options });
      } catch (error) {
        if (error.code !== "NOT_FOUND" || !options.parents?.includes("999999")) throw error;
        harness.log.push({ type: "enqueue refused", input });
      }
    });
  },

  async openGate(harness) {
    const gate = harness.random.pick([...harness.gates]);
    const isOwnHandler = gate && hasOwnHandler(gate);
    // A job with a low `maxPostponements` is postponed more often, so that it reaches the limit.
    const postpone =
      isOwnHandler && harness.jobs.get(gate.attempt.id).maxPostponements <= 1 ? 15 : 1;
    const instruction = harness.random.weighted({
      finish: 15,
      throw: 9,
      ...(isOwnHandler && { snooze: 6, postpone, "hold key": 2, "hold all": 1 }),
    });
    if (gate) await openGate(harness, gate, instruction);
  },

  /** Snoozes the running jobs repeatedly, which must not starve the other jobs. */
  async keepSnoozing(harness) {
    for (let round = 0; round < 6; round++) {
      const gate = [...harness.gates].findLast(hasOwnHandler);
      if (gate) await openGate(harness, gate, "snooze");
    }
  },

  pass: (harness) => pass(harness, harness.random.pick([1000, 1000, 2000, 5000])),
  repair,

  cancel: (harness) => callOnJob(harness, "cancel", pickJob(harness, isRunning)),
  remove: (harness) => callOnJob(harness, "remove", pickJob(harness, hasEnded)),
  run: (harness) => callOnJob(harness, "run", pickJob(harness, hasEnded)),

  send(harness) {
    const info = pickJob(harness, (one) => one.input.script.wait === "message" && !hasEnded(one));
    return callOnJob(harness, "send", info, { message: ++harness.serial });
  },

  retry(harness) {
    const options = harness.random.pick([
      {},
      {},
      { maxPostponements: 1 },
      { expire: 2000 },
      { delay: 1000, priority: 1 },
    ]);
    return callOnJob(
      harness,
      "retry",
      pickJob(harness, ({ error }) => error),
      options,
    );
  },

  /** Retries or removes a job whose cancelled handler may not have returned. */
  async cancelAndReplace(harness) {
    const info = pickJob(harness, (one) => isRunning(one) && one.key);
    await callOnJob(harness, "cancel", info);
    await callOnJob(harness, harness.random.pick(["retry", "remove"]), info);
  },

  async startWorker(harness) {
    const { pick } = harness.random;
    if (harness.workers.filter(({ isOpen }) => isOpen).length < 2)
      await startWorker(harness, { concurrency: pick([1, 1, 2, 3]), prefetch: pick([0, 0, 1, 3]) });
  },

  async stopWorker(harness) {
    const entry = harness.random.pick(harness.workers.filter(({ hasStopped }) => !hasStopped));
    if (!entry) return;
    const isGraceful = entry.isOpen && harness.random.chance(0.5);
    const own = harness.attempts.filter(({ worker }) => worker === entry.id);
    await harness.step(
      `stop worker ${isGraceful ? "gracefully" : "with grace 0"}`,
      async () => {
        entry.isOpen = false;
        if (own.some(({ hasReturned }) => !hasReturned))
          harness.markReached(
            `a busy worker stopped ${isGraceful ? "gracefully" : "with grace 0"}`,
          );
        const stopped = entry.worker.stop(isGraceful ? {} : { grace: 0 });
        // The docs let a handler that outlasts the deadline run beside its successor.
        if (!isGraceful) for (const attempt of own) attempt.isAbandoned = true;
        await stopped;
        for (const gate of harness.gates) if (gate.attempt.isAbandoned) gate.open("abort");
        entry.hasStopped = true;
      },
      { hasDeadline: !isGraceful },
    );
  },

  schedule(harness) {
    const { pick, chance } = harness.random;
    const name = pick([...SCHEDULES, ...harness.schedules.keys()]);
    const options = { task: pick(["plain", "other"]), every: 3000, overlap: name };
    if (chance(harness.mix.expire)) options.expire = 2000;
    return harness.step(`schedule ${JSON.stringify(options)}`, async () => {
      const old = harness.schedules.get(name);
      await harness.queue.schedule(name, { ...options, input: { serial: 0, script: {} } });
      const hasChangedTask = old !== undefined && (old.hasChangedTask || old.task !== options.task);
      harness.schedules.set(name, { ...options, lastTick: old?.lastTick, hasChangedTask });
    });
  },

  togglePause(harness) {
    const call = harness.paused.delete("second") ? "resume" : "pause";
    if (call === "pause") harness.paused.add("second");
    return harness.step(`${call} second`, () => harness.queue[call]("second"));
  },
};

/** The relative frequency of each action. */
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
  send: 5,
  cancelAndReplace: 3,
  startWorker: 5,
  stopWorker: 3,
  schedule: 2,
  togglePause: 1,
};
