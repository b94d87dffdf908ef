// The handler of every task in the model. It follows the script in its input and logs what it
// observes. It pauses at gates until the history opens them with an instruction on how to continue.
import { RetryAfterError } from "jobwarden";
import { TASKS, TIMES } from "./jobs.js";

class InjectedFailure extends Error {}

/**
 * Pauses the handler. Resolves to the instruction "finish", "throw", "snooze", "postpone",
 * "hold key" or "hold all", or to "abort" if
 * the handler must return early.
 */
function gate(harness, attempt, ctx, step) {
  return new Promise((resolve) => {
    const entry = { attempt, step, open };
    function open(instruction) {
      harness.gates.delete(entry);
      resolve(instruction);
    }
    harness.gates.add(entry);
    if (attempt.isAbandoned) open("abort");
    function onAbort() {
      // Workers get an `abandonAfter` that never passes. `queue.run` has no such option and would
      // abandon a handler that ignores its signal, so its handlers always return on abort.
      const isForeground = !harness.workers.some(({ id }) => id === attempt.worker);
      if (attempt.input.script.stopsOnAbort || isForeground) open("abort");
    }
    if (ctx.signal.aborted) onAbort();
    ctx.signal.addEventListener("abort", onAbort);
  });
}

function runStep(harness, attempt, ctx, name) {
  return ctx.step(name, async () => {
    harness.log.push({ type: "step began", attempt, name });
    attempt.openSteps++;
    const instruction = await gate(harness, attempt, ctx, name);
    attempt.openSteps--;
    if (instruction === "throw" || instruction === "abort")
      throw new InjectedFailure(`step ${name}`);
    harness.log.push({ type: "step finished", attempt, name, isLate: attempt.hasReturned });
    return name;
  });
}

async function makeChild(harness, attempt, ctx, { child: { task, options, script }, awaitsChild }) {
  const input = { serial: ++harness.serial, script };
  const child = await ctx.enqueue("child", task, input, options).catch((error) => {
    // A parent that the script names may be gone by now.
    if (error.code !== "NOT_FOUND" || !options.parents) throw error;
  });
  if (!child) return;
  harness.log.push({ type: "enqueued", id: child.id, task, input, options, attempt });
  if (!awaitsChild) return;
  attempt.isAwaiting = true;
  try {
    await child.outcome();
    harness.markReached("a child was awaited");
  } catch (error) {
    if (error.code === "NOT_FOUND")
      harness.log.push({ type: "child missing", attempt, id: child.id });
    else if (error.code !== "DEADLOCK") throw error;
  } finally {
    attempt.isAwaiting = false;
  }
}

async function wait(harness, attempt, ctx, kind) {
  harness.log.push({ type: "wait reached", attempt });
  const waiting =
    kind === "sleep"
      ? ctx.sleep("pause", TIMES.sleep)
      : ctx.waitFor("answer", { timeout: TIMES.message });
  const message = await waiting.catch((error) => {
    if (error.code !== "AWAIT_TIMEOUT") throw error;
  });
  harness.log.push({ type: "wait ended", attempt, kind, message });
}

function postpone(harness, attempt, ctx, instruction) {
  const hold = instruction.split(" ")[1];
  if (!ctx.signal.aborted) harness.log.push({ type: "postponed", attempt, hold });
  throw new RetryAfterError(TIMES.postponement, { hold });
}

async function runScript(harness, attempt, ctx) {
  const { script } = attempt.input;
  if (ctx.parents)
    harness.log.push({ type: "parents read", attempt, parents: await ctx.parents() });
  const step = (name) => runStep(harness, attempt, ctx, name);
  if (script.steps === "in parallel") await Promise.all([step("a"), step("b")]);
  if (script.steps === "in turn") for (const name of ["a", "b"]) await step(name);
  if (script.wait) await wait(harness, attempt, ctx, script.wait);
  if (script.child) await makeChild(harness, attempt, ctx, script);
  const instruction = await gate(harness, attempt, ctx);
  if (/^(postpone|hold)/.test(instruction)) postpone(harness, attempt, ctx, instruction);
  if (instruction === "snooze") await ctx.snooze(harness.random.pick([0, 0, 1000]));
  if (instruction !== "finish") throw new InjectedFailure("handler");
  return `result of ${ctx.id}`;
}

/** Checks that a handler got the context that the middleware passed to `next`. */
function checkContext(harness, task, input, ctx) {
  if (!harness.hasMiddleware) return;
  const handler = TASKS[task].batchSize ? "runMany" : "run";
  if (ctx.inputFromMiddleware !== input)
    harness.fail(
      `The ${handler} of ${task} did not get the field that the middleware added to ctx`,
    );
  if (ctx.task !== task) harness.fail(`The ${handler} of ${task} got ${ctx.task} as ctx.task`);
  harness.markReached(`middleware replaced the ctx of ${handler}`);
}

/** `call` is the record of the `runMany` call that serves the job, if there is one. */
async function handle(harness, task, input, ctx, call?) {
  const worker = harness.workerByJob.get(ctx.id);
  const attempt = { id: ctx.id, task, input, worker, time: harness.clock.now, openSteps: 0 };
  Object.assign(attempt, { call, number: ctx.attempt, isLast: ctx.attempt === ctx.attempts });
  const concurrent = harness.attempts.filter((other) => !other.hasReturned && !other.isAbandoned);
  const mayUseLentSlot = concurrent.some((other) => other.worker === worker && other.isAwaiting);
  harness.attempts.push(attempt);
  harness.log.push({ type: "started", attempt, concurrent, mayUseLentSlot });
  try {
    return await runScript(harness, attempt, ctx);
  } catch (error) {
    if (ctx.signal.aborted) return undefined;
    if (error instanceof InjectedFailure) attempt.hasThrown = true;
    else if (!(error instanceof RetryAfterError))
      harness.log.push({ type: "unexpected error", attempt, error });
    throw error;
  } finally {
    attempt.hasReturned = true;
  }
}

/** A waiting handler keeps its slot, and so does a step that outlasts its handler. */
export const holdsSlot = ({ hasReturned, openSteps }) => !hasReturned || openSteps > 0;

/** Each job of the call has its own gate, and its failure is returned as its result. */
async function handleMany(harness, task, inputs, ctx) {
  const { jobs, signal } = ctx;
  checkContext(harness, task, inputs, ctx);
  if (inputs.length > TASKS[task].batchSize) harness.fail(`A call got ${inputs.length} inputs`);
  if (inputs.length > 1) harness.markReached("one call served several jobs");
  const call = { task, ids: jobs.map(({ id }) => id), startedAt: harness.time.elapsed };
  harness.log.push({ type: "runMany called", call });
  const results = await Promise.all(
    inputs.map((input, at) =>
      handle(harness, task, input, { ...jobs[at], signal }, call).catch((error) => error),
    ),
  );
  call.hasReturned = true;
  return results;
}

function handleOne(harness, task, input, ctx) {
  checkContext(harness, task, input, ctx);
  return handle(harness, task, input, ctx);
}

/** The task definitions for `createQueue`. */
export function defineTasks(harness) {
  const define = ([task, limits]) => [
    task,
    limits.batchSize
      ? { ...limits, runMany: (inputs, ctx) => handleMany(harness, task, inputs, ctx) }
      : { ...limits, run: (input, ctx) => handleOne(harness, task, input, ctx) },
  ];
  return Object.fromEntries(Object.entries(TASKS).map(define));
}
