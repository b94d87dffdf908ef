// What the user knows of each job, from the calls that were accepted. A request is one accepted enqueue,
// tick or retry, with the terms that its own caller gave. Unique enqueues share a job, so it can have several.

const NEVER = Number.POSITIVE_INFINITY;

export const hasEnded = (info) => info?.finished !== undefined;

/** The entries of one type in the log of the current step, less the calls that were refused. */
export const logged = (world, type) =>
  world.log.filter((entry) => entry.type === type && !entry.isRefused);

/** Whether this step made an accepted call of this type about this job. */
export const wasCalled = (world, type, id) => logged(world, type).some((call) => call.id === id);

/** Adds a request to its job, and the job to the ledger if it is new. */
export function addRequest(world, { id, task, input, options, attempt }) {
  const isNew = !world.jobs.has(id);
  const mode = options.unique?.mode;
  if (isNew) {
    world.jobs.set(id, {
      id,
      task,
      key: options.key,
      parents: options.parents ?? [],
      maker: attempt?.id,
      // Runs of a debounced or rerun job follow each other, unless they have a key of the user's.
      series: !options.key && mode && mode !== "keep" ? `${task} ${mode}` : undefined,
      requests: [],
      steps: new Map(),
      child: undefined,
      expectedEvents: [],
      // `retries` counts those by hand. `attempts` are those since the last of them.
      retries: 0,
      attempts: [],
      overtakenBy: new Map(),
      missedPolls: 0,
    });
  } else world.reach(`an enqueue was merged in mode ${mode}`);
  world.jobs.get(id).requests.push({
    name: `the enqueue of input ${input.serial}`,
    // Any run will do for an enqueue that keeps its duplicate. Others need their input, or a later one.
    leastSerial: !isNew && mode === "keep" ? 0 : input.serial,
    expires: world.clock.now + (options.expire ?? NEVER),
    parents: options.lax ? [] : (options.parents ?? []),
    maker: attempt?.id,
  });
}

/** A retry by hand takes the place of the job's earlier requests. */
function reopen(world, id, { expire } = {}) {
  const [job, was] = [world.jobs.get(id), world.before.get(id)];
  const kept = hasEnded(was) || job.attempts.length > 0 ? NEVER : (was.expires?.getTime() ?? NEVER);
  const expires = expire ? world.clock.now + expire : kept;
  const parents = was.lax ? [] : job.parents;
  const leastSerial = was.input.serial;
  job.requests = [{ name: "the retry", leastSerial, expires, parents, maker: job.maker }];
  job.retries++;
  job.attempts = [];
  job.overtakenBy.clear();
  job.isReopened = true;
  if (was.state !== "finished") return;
  job.steps.clear();
  job.child = undefined;
}

function addChild(world, entry) {
  const maker = world.jobs.get(entry.attempt.id);
  if (maker.child === undefined) {
    maker.child = entry.id;
    addRequest(world, entry);
  } else if (maker.child === entry.id) world.reach("a later attempt found its child");
  else world.fail(`Job ${maker.id} made child ${entry.id}, though it had made ${maker.child}`);
}

/** Enters the accepted calls of the current step. */
export function recordCalls(world) {
  for (const job of world.jobs.values()) job.isReopened = false;
  for (const { id, options } of logged(world, "retry")) reopen(world, id, options);
  for (const { id } of logged(world, "run")) if (hasEnded(world.before.get(id))) reopen(world, id);
  for (const { id } of logged(world, "remove")) world.jobs.get(id).isRemoved = true;
  // A handler can start, and make a child, before the enqueue of its own job has returned.
  const enqueues = logged(world, "enqueued").sort((a, b) => a.input.serial - b.input.serial);
  for (const entry of enqueues) (entry.attempt ? addChild : addRequest)(world, entry);
}
