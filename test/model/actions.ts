// Implements each kind of action in a history. The caller of an action is an actor, a handler or
// the test itself.
import { Actor, ask, askBack, createLinkedPool, spawnActor, waitOnOwnActor } from "./actors.js";
import { fanOut } from "./fan-outs.js";
import { awaitJob, submitJob, waitOnOwnJob } from "./jobs.js";
import { push, run } from "./pipelines.js";
import { becomeReady, childSpec } from "./supervisors.js";
import { sleep } from "./time.js";

export const pickFrom = (list, pick) => list[pick % list.length];

function endActor({ app }, { pick, how }) {
  const actor = app.pickActor(pick);
  if (!actor) return;
  actor.isEndedByUser = true;
  if (how === "kill") actor.ref.kill();
  // The sender of an exit already knows the error, so it need not be delivered to anyone else.
  else
    actor.mailbox.exit(
      how === "error" ? app.recorder.createError("an exit", { mustBeDelivered: false }) : how,
      actor.plan.trapExit,
    );
}

/** Sends a message with actions, and then `emptyMessages` without any, to fill the mailbox. */
function send({ app }, { pick, actions, emptyMessages }) {
  const actor = app.pickActor(pick);
  if (!actor) return;
  actor.send(actions);
  for (let sent = 0; sent < emptyMessages; sent++) actor.send([]);
}

async function actOnJob(caller, { pick, how }) {
  const { openJobs, recorder } = caller.app;
  const job = pickFrom([...openJobs], pick);
  if (!job) return;
  if (how === "exit") caller.app.interruptions++;
  if (how === "await") await awaitJob(caller, job);
  else if (how === "cancel") job.isCancelledByUser ||= job.ref.cancel("cancelled by the user");
  else job.ref.exit(recorder.createError("a job's exit", { mustBeDelivered: false }));
}

function killWorker({ app }, { pick }) {
  const workers = app.services.flatMap(({ kind, ref }) => {
    if (kind === "pool") return ref.workers().filter(({ job }) => job);
    if (kind === "isolate") return ref.runners();
    const stages = kind === "pipeline" ? ref.stats().stages : [];
    return stages.flatMap(({ name }) => ref.workers(name).filter(({ job }) => job));
  });
  if (workers.length > 0) app.recorder.markReached("a busy worker was killed");
  app.interruptions++;
  pickFrom(workers, pick)?.kill();
}

async function changeChildren(caller, supervisor, change, argument) {
  const { error } = await caller.wait(change, () => supervisor.ref[change](argument));
  if (!error) caller.app.recorder.markReached(`${change} succeeded`);
}

export const ACTIONS = {
  perform: submitJob,
  asyncPerform: submitJob,
  map: fanOut,
  mapSettled: fanOut,
  stream: fanOut,
  push,
  run,
  ask,
  askBack,
  becomeReady,
  endActor,
  actOnJob,
  killWorker,
  spawn: spawnActor,
  createPool: (actor, { pool }) => createLinkedPool(actor, pool),
  sleep: (actor, { ms, stopsOnAbort }) => sleep(ms, stopsOnAbort ? actor.signal : undefined),
  send,
  killService: ({ app }, { pick }) => app.pickService(pick).ref.kill(),
  stop: ({ app }, { pick, grace }) => app.pickService(pick).waitFor("stop", { grace }),
  idle: ({ app }, { pick, of = "pool" }) => app.pickService(pick, of).waitFor("idle"),
  linkOrMonitor(actor, { pick, how }) {
    const other = actor.app.pickActor(pick, (each) => each !== actor);
    if (other) actor.linkOrMonitor(other, how);
  },
  async waitOnSelf(caller, { pick }, job) {
    if (caller instanceof Actor) await waitOnOwnActor(caller, pick);
    else await waitOnOwnJob(caller, pick, job);
  },
  async addChild(caller, { pick, child }) {
    const supervisor = caller.app.pickService(pick, "supervisor");
    if (!supervisor) return;
    const spec = childSpec(supervisor, `added in moment ${caller.app.recorder.moment}`, child);
    await changeChildren(caller, supervisor, "addChild", spec);
  },
  async changeChild(caller, { pick, child, change }) {
    const supervisor = caller.app.pickService(pick, "supervisor");
    if (supervisor)
      await changeChildren(caller, supervisor, change, pickFrom(supervisor.childIds, child));
  },
};
