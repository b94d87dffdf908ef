// The model's record of each job, built from the calls that were accepted. A request is one
// accepted enqueue, tick or retry, with the options that its caller gave. Unique enqueues share a
// job, so a job can have several requests.

const NEVER = Number.POSITIVE_INFINITY;
const DEFAULT_MAX_POSTPONEMENTS = 100;

export const hasEnded = (info) => info?.finished !== undefined;

/** Returns the current step's log entries of one type, except refused calls. */
export const findLogEntries = (harness, type) =>
  harness.log.filter((entry) => entry.type === type && !entry.isRefused);

/** Whether this step made an accepted call of this type about this job. */
export const wasCalled = (harness, type, id) =>
  findLogEntries(harness, type).some((call) => call.id === id);

/** Adds a request to its job's record, and creates the record if the job is new. */
export function addRequest(harness, { id, task, input, options, attempt }) {
  const isNew = !harness.jobs.has(id);
  const mode = options.unique?.mode;
  if (isNew) {
    harness.jobs.set(id, {
      id,
      task,
      key: options.key,
      uniqueKey: options.unique?.key,
      uniqueMode: mode,
      maxPostponements: options.maxPostponements ?? DEFAULT_MAX_POSTPONEMENTS,
      postponements: 0,
      parents: options.parents ?? [],
      maker: attempt?.id,
      // Jobs in one series run one at a time. Debounced and rerun jobs form a series, unless the
      // user gave them a key.
      series: !options.key && mode && mode !== "keep" ? `${task} ${mode}` : undefined,
      requests: [],
      steps: new Map(),
      // When its sleep or wait was first reached, the message that was accepted, and whether it timed out.
      wait: {},
      child: undefined,
      expectedEvents: [],
      // `retries` counts manual retries. `attempts` lists the attempts since the last manual retry.
      retries: 0,
      attempts: [],
      overtakenBy: new Map(),
      missedPolls: 0,
    });
  } else harness.markReached(`an enqueue was merged in mode ${mode}`);
  harness.jobs.get(id).requests.push({
    name: `the enqueue of input ${input.serial}`,
    // Any run satisfies an enqueue that was merged in "keep" mode. Other enqueues need a run with
    // their input or a later one.
    minSerial: !isNew && mode === "keep" ? 0 : input.serial,
    expires: harness.clock.now + (options.expire ?? NEVER),
    parents: options.lax ? [] : (options.parents ?? []),
    maker: attempt?.id,
  });
}

/** A manual retry replaces the job's earlier requests. */
function reopen(harness, id, { expire, maxPostponements } = {}) {
  const [job, was] = [harness.jobs.get(id), harness.before.get(id)];
  const kept = hasEnded(was) || job.attempts.length > 0 ? NEVER : (was.expires?.getTime() ?? NEVER);
  const expires = expire ? harness.clock.now + expire : kept;
  const parents = was.lax ? [] : job.parents;
  const minSerial = was.input.serial;
  job.requests = [{ name: "the retry", minSerial, expires, parents, maker: job.maker }];
  job.retries++;
  job.postponements = 0;
  job.maxPostponements = maxPostponements ?? job.maxPostponements;
  job.attempts = [];
  job.overtakenBy.clear();
  job.isReopened = true;
  if (was.state !== "finished") return;
  job.steps.clear();
  job.wait = {};
  job.child = undefined;
}

function addChild(harness, entry) {
  const maker = harness.jobs.get(entry.attempt.id);
  if (maker.child === undefined) {
    maker.child = entry.id;
    addRequest(harness, entry);
  } else if (maker.child === entry.id) harness.markReached("a later attempt found its child");
  else harness.fail(`Job ${maker.id} made child ${entry.id}, though it had made ${maker.child}`);
}

/** Updates the job records with the accepted calls of the current step. */
export function recordCalls(harness) {
  for (const job of harness.jobs.values()) job.isReopened = false;
  for (const { id, options } of findLogEntries(harness, "retry")) reopen(harness, id, options);
  for (const { id } of findLogEntries(harness, "run"))
    if (hasEnded(harness.before.get(id))) reopen(harness, id);
  for (const { id } of findLogEntries(harness, "remove")) harness.jobs.get(id).isRemoved = true;
  // A handler can start, and make a child, before the enqueue of its own job has returned.
  const enqueues = findLogEntries(harness, "enqueued").sort(
    (a, b) => a.input.serial - b.input.serial,
  );
  for (const entry of enqueues.filter(({ isRemembered }) => !isRemembered))
    (entry.attempt ? addChild : addRequest)(harness, entry);
}
