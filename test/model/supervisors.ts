// Builds supervision trees. Each start of a child is a new incarnation of it, and must not overlap
// the previous one.
import { supervise } from "jobwarden";
import { Actor } from "./actors.js";
import { startPool } from "./jobs.js";
import { startPipeline } from "./pipelines.js";
import { Service } from "./service.js";
import { sleep } from "./time.js";

const DEFAULT_SHUTDOWN = 5000;
/** Later incarnations skip their start actions, so that a crash in one does not repeat forever. */
const MAX_INCARNATIONS_WITH_START_ACTIONS = 2;

/** Whether the shutdown time of this incarnation, or of a supervisor above it, has run out. */
function isOutOfTime(incarnation) {
  const { app, childInfo } = incarnation;
  if (!childInfo) return false;
  if (app.time.now - incarnation.endingAt >= childInfo.shutdown) return true;
  // The test cannot observe when a busy actor that traps exits was asked to stop, only that it was
  // killed.
  const wasKilled =
    incarnation.plan?.trapExit && incarnation.signal.aborted && incarnation.wasReportedStopped;
  return wasKilled || isOutOfTime(childInfo.supervisor);
}

/** Records a new incarnation of a child, and checks that the earlier ones have ended. */
function recordIncarnation(incarnation, childInfo) {
  const { recorder, incarnations, running } = incarnation.app;
  const earlier = incarnations.get(childInfo.path) ?? [];
  incarnation.childInfo = childInfo;
  incarnations.set(childInfo.path, [...earlier, incarnation]);
  for (const old of earlier) {
    const left = old.restartBlockers.filter((each) => running.has(each));
    if (left.length === 0) continue;
    recorder.markReached("a restart went ahead when the shutdown time was up");
    const detail = `${childInfo.path} started beside ${left.map(({ name }) => name)} of ${old.name}`;
    recorder.check(isOutOfTime(old), "a child overlapped its previous incarnation", detail);
  }
  const last = earlier.at(-1);
  if (!last) return incarnation;
  recorder.markReached(`a ${incarnation.kind ?? "child actor"} was restarted`);
  recorder.markReached(`a restart under ${childInfo.supervisor.strategy}`);
  for (const each of last.restartBlockers) {
    if (!(each.returnedAt > last.endingAt)) continue;
    recorder.markReached(
      `a restart waited for ${each === last ? "the old body" : "other code of the old incarnation"}`,
    );
  }
  return incarnation;
}

async function runChild(app, self, plan, childInfo) {
  const actor = recordIncarnation(new Actor(app, self, plan.actor, childInfo), childInfo);
  const runsStartActions =
    app.incarnations.get(childInfo.path).length <= MAX_INCARNATIONS_WITH_START_ACTIONS;
  const beforeReady = plan.start === "at once" ? [] : [{ kind: "becomeReady", start: plan.start }];
  const onStart = runsStartActions ? plan.actor.onStart : [];
  // Only a crash may come before `ready`: a wait there could need the supervisor, which is busy.
  const crashesBeforeReady =
    onStart[0]?.kind === "crash" && app.incarnations.get(childInfo.path).length > 1;
  await actor.runBody(crashesBeforeReady ? onStart : [...beforeReady, ...onStart]);
}

export async function becomeReady(actor, { start }) {
  const supervisor = actor.childInfo.supervisor;
  await sleep(10, actor.signal);
  if (start === "add a child before ready" && supervisor.ref && !supervisor.isStopping) {
    const add = () => supervisor.ref.addChild({ id: "never added", run() {} });
    const isCycleBroken = () => supervisor.isStopping || !actor.ref.isAlive;
    if (!isCycleBroken()) await actor.waitOnSelf("addChild before ready", add, isCycleBroken);
  }
  actor.ref.ready();
}

export function childSpec(supervisor, id, plan) {
  const { app } = supervisor;
  const { kind, restart, shutdown } = plan;
  const byDefault = kind === "supervisor" ? Number.POSITIVE_INFINITY : DEFAULT_SHUTDOWN;
  const childInfo = {
    supervisor,
    id,
    path: `${supervisor.path}/${id}`,
    shutdown: shutdown ?? byDefault,
  };
  supervisor.childIds.push(id);
  const fields = {
    actor: {
      run: (self) => runChild(app, self, plan, childInfo),
      trapExit: plan.actor?.trapExit,
      maxMailbox: plan.actor?.maxMailbox,
      awaitReady: plan.start !== "at once",
    },
    pool: { start: () => recordIncarnation(startPool(app, plan.pool), childInfo).ref },
    pipeline: { start: () => recordIncarnation(startPipeline(app, plan.steps), childInfo).ref },
    supervisor: { start: () => startSupervisor(app, plan, childInfo) },
  };
  return { id, restart, shutdown, ...fields[kind] };
}

export async function startSupervisor(
  app,
  { strategy, maxRestarts, backoff, children },
  childInfo?,
) {
  const service = new Service(app, "supervisor");
  Object.assign(service, { strategy, path: childInfo?.path ?? "root", childIds: [] });
  if (childInfo) recordIncarnation(service, childInfo);
  const onError = (error, id) => {
    service.onError(error, id);
    if (error?.code === "RESTART_LIMIT") app.recorder.markReached("a nested supervisor gave up");
    if (error?.code !== "STOPPED" || !error.message.startsWith(`Child "${id}" was`)) return;
    const incarnations = app.incarnations.get(`${service.path}/${id}`) ?? [];
    const incarnation = incarnations.findLast((each) => each.childInfo.supervisor === service);
    if (!(incarnation instanceof Actor)) return;
    app.recorder.check(
      !incarnation.wasReportedStopped,
      "an actor's stop was reported twice",
      incarnation.name,
    );
    incarnation.wasReportedStopped = true;
  };
  const specs = children.map((child, index) => childSpec(service, `child ${index}`, child));
  service.ref = await supervise(specs, { strategy, maxRestarts, backoff, onError });
  return service.ref;
}
