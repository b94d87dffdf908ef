// The tasks, keys and schedules of a history, and random jobs for them.

const RATE = { limit: 2, per: 5000 };

export const QUEUES = ["default", "second"];
export const RETENTION = { finished: 2000, cancelled: 2000, failed: 10_000 };

/** The limits of each task. */
export const TASKS = {
  plain: {},
  other: {},
  limited: { concurrency: 2 },
  rated: { rate: RATE },
  batched: { batchSize: 3 },
  // `batchWait` runs on the fake timers, so it lasts two or three steps of a history.
  batchedWithWait: { batchSize: 3, batchWait: 2500 },
};

/** How long a sleep, a wait for a message, a postponement and a unique period last. */
export const TIMES = { sleep: 2000, message: 4000, postponement: 3000, unique: 8000 };

/** The limits of each key. All jobs of a key have the same ones, as the docs ask. */
export const KEYS = {
  single: { keyConcurrency: 1 },
  double: { keyConcurrency: 2 },
  rated: { keyConcurrency: 2, keyRate: RATE },
};

/** Each schedule is named after its `overlap`. */
export const SCHEDULES = ["allow", "skip", "wait"];

/**
 * Picks how often each feature is used. This differs between histories, so that some use a few
 * features heavily.
 */
export function randomMix(random) {
  const features = [
    "unique",
    "expire",
    "key",
    "limits",
    "parents",
    "steps",
    "children",
    "options",
    "waits",
    "batches",
    "postponements",
  ];
  return Object.fromEntries(features.map((name) => [name, random.pick([0, 0.2, 0.4, 0.7])]));
}

/** A task, the options to enqueue it with, and the script that its handler follows. */
export function randomJob(random, mix, storedIds, depth = 0) {
  const { pick, chance } = random;
  const others = chance(mix.batches) ? ["batched", "batchedWithWait"] : ["plain", "plain", "other"];
  const task = pick(chance(mix.limits) ? ["limited", "rated"] : others);
  const options = { attempts: pick([1, 2, 3]), backoff: pick([0, 1000]) };
  if (chance(mix.options / 2)) options.priority = pick([-1, 1]);
  if (chance(mix.options / 2)) options.queue = "second";
  if (chance(mix.options / 2)) options.delay = pick([1000, 3000]);
  if (chance(mix.postponements)) options.maxPostponements = pick([0, 1]);
  if (chance(mix.expire)) options.expire = pick([1000, 2000, 6000]);
  if (chance(mix.key)) {
    options.key = pick(["single", ...Object.keys(KEYS)]);
    Object.assign(options, KEYS[options.key]);
  }
  if (chance(mix.unique)) {
    const mode = pick(["keep", "debounce", "rerun"]);
    options.unique = { key: mode, mode };
    if (mode === "debounce") options.delay ??= 1000;
    if (mode === "keep" && depth === 0 && chance(0.5))
      options.unique = { key: "period", mode, for: TIMES.unique };
  }
  if (storedIds.length > 0 && chance(mix.parents)) {
    options.parents = [...new Set([pick(storedIds), pick(storedIds.slice(-3))])];
    options.lax = chance(0.3);
  }
  const script = { stopsOnAbort: chance(0.4) };
  if (TASKS[task].batchSize) return { task, options, script };
  if (chance(mix.waits / 2)) script.wait = pick(["sleep", "message", "message"]);
  if (chance(mix.steps)) script.steps = pick(["in turn", "in parallel"]);
  if (depth < 2 && chance(mix.children / (depth + 1))) {
    script.child = randomJob(random, mix, storedIds, depth + 1);
    script.awaitsChild = chance(0.5);
  }
  return { task, options, script };
}
