// Runs one history: starts its application, runs its steps, stops it and checks the records.
import { ACTIONS, pickFrom } from "./actions.js";
import { awaitDeadlocks, Caller } from "./caller.js";
import { checkAtEnd, checkOpenJobs } from "./checks.js";
import { awaitThreads, startIsolate } from "./isolates.js";
import { startPool } from "./jobs.js";
import { startPipeline } from "./pipelines.js";
import { Recorder } from "./recorder.js";
import { startSupervisor } from "./supervisors.js";
import { FakeTime, waitInRealTime } from "./time.js";

/** Counts the timers and threads that keep this process alive. */
const countActiveHandles = () =>
  process.getActiveResourcesInfo().filter((kind) => kind === "Timeout" || kind === "MessagePort")
    .length;

class Application {
  recorder = new Recorder();
  time = new FakeTime(this.recorder, () => this.#beforeTimeMoves());
  /** The caller that represents the test itself, outside any actor or job. */
  driver = new Caller(this, "the test");
  services = [];
  actors = [];
  callers = [];
  jobs = [];
  sources = [];
  openJobs = new Set();
  /** The bodies and handlers that have not returned. */
  running = new Set();
  selfWaits = new Set();
  /** How often the history has killed a worker or called a job's `exit`. */
  interruptions = 0;
  /**
   * For each path in the supervision tree, the actors or services that have run there, oldest
   * first.
   */
  incarnations = new Map();
  #handlesBefore = countActiveHandles();

  async perform(caller, action, job?) {
    await ACTIONS[action.kind](caller, action, job);
  }

  /** Starts `work` with the test as its caller, without awaiting it. */
  begin(work) {
    void this.driver.wait("a step", work);
  }

  pickActor(pick, isWanted = (_actor) => true) {
    const living = this.actors.filter((actor) => actor.ref.isAlive && isWanted(actor));
    return pickFrom(living, pick);
  }

  /** Picks a running service if there is one, and otherwise a stopped one. */
  pickService(pick, kind?) {
    const all = this.services.filter((each) => each.ref && (!kind || each.kind === kind));
    const living = all.filter(({ ref }) => ref.isAlive);
    return pickFrom(living.length > 0 ? living : all, pick);
  }

  recordEndedJobs() {
    for (const job of this.openJobs) {
      if (job.ref.isAlive) continue;
      this.openJobs.delete(job);
      job.endedIn = this.recorder.moment;
    }
  }

  async start({ pools, steps, supervisor, isolate }) {
    for (const options of pools) startPool(this, options);
    startPipeline(this, steps);
    if (isolate) startIsolate(this, isolate);
    let hasBooted = false;
    this.begin(() => startSupervisor(this, supervisor).finally(() => (hasBooted = true)));
    await this.time.runUntil(() => hasBooted);
  }

  async runScript(script) {
    for (const { action, pause } of script) {
      this.recordEndedJobs();
      this.recorder.moment++;
      this.begin(() => this.perform(this.driver, action));
      if (pause === "microtask") await undefined;
      else if (pause !== "none") await this.time.advance(pause);
    }
  }

  /**
   * Lets all work finish without stopping anything, and checks that idle actors and services do not
   * keep the process alive.
   */
  async runUntilQuiet() {
    await this.#runUntil(() => this.time.timers === 0 && this.openJobs.size === 0);
    if (this.recorder.violations.length > 0) return;
    // A thread that ends can still let a restart or a retry go ahead.
    const areHandlesClosed = await this.#runUntil(
      () => countActiveHandles() <= this.#handlesBefore,
    );
    this.recorder.check(areHandlesClosed, "the process is kept alive while everything is idle");
  }

  /**
   * Stops the unsupervised services and kills the unsupervised actors, until nothing is running.
   */
  async stop(grace) {
    const asked = new Set();
    const isOver = () => {
      const isRoot = ({ ref, childInfo }) => ref?.isAlive && !childInfo;
      const services = this.services.filter((each) => isRoot(each) && !asked.has(each));
      // Supervisors stop first, so that the `finally` blocks of their actors can still use a pool.
      const supervisors = services.filter(({ kind }) => kind === "supervisor");
      const isSupervising = this.services.some(
        ({ ref, kind }) => kind === "supervisor" && ref?.isAlive,
      );
      for (const service of isSupervising ? supervisors : services) {
        asked.add(service);
        void service.waitFor("stop", { grace });
      }
      for (const actor of isSupervising ? [] : this.actors.filter(isRoot)) {
        actor.isEndedByUser = true;
        actor.ref.kill();
        this.recorder.sequence++;
      }
      return this.running.size === 0 && this.services.every(({ ref }) => !ref?.isAlive);
    };
    const hasEnded = await this.#runUntil(isOver);
    const left = [...this.running, ...this.services.filter(({ ref }) => ref?.isAlive)];
    this.recorder.check(
      hasEnded,
      "something outlived the stop",
      left.map(({ name }) => name).join(),
    );
  }

  async checkProcessCouldExit() {
    const { recorder, time } = this;
    await time.settle();
    // A killed thread takes real time to end.
    recorder.check(await waitInRealTime(() => time.timers === 0), "a timer is left after the stop");
    if (recorder.violations.length > 0) return;
    const areHandlesClosed = await waitInRealTime(
      () => countActiveHandles() <= this.#handlesBefore,
    );
    recorder.check(areHandlesClosed, "the process is kept alive after the stop");
  }

  /**
   * Runs until every wait has settled and `isDone()` is true, and both still hold after pending
   * callbacks have run.
   */
  async #runUntil(isDone) {
    const { recorder, time } = this;
    let seenAt;
    const isSettled = () => isDone() && recorder.pendingWaits.size === 0;
    while (seenAt !== recorder.sequence) {
      if (!(await time.runUntil(isSettled))) break;
      seenAt = recorder.sequence;
      await time.settle();
      if (!isSettled()) seenAt = undefined;
    }
    const waits = [...recorder.pendingWaits].map(({ what }) => what);
    recorder.check(waits.length === 0, "a wait never settled", waits.join(", "));
    return isSettled();
  }

  async #beforeTimeMoves() {
    await awaitDeadlocks(this);
    await awaitThreads(this);
    this.recordEndedJobs();
    // Reading `isStopping` records the time at which a stop began.
    for (const service of this.services) void service.isStopping;
    checkOpenJobs(this);
  }
}

/** Runs one history. Resolves to its invariant violations and the situations that it reached. */
export async function runHistory(history) {
  const app = new Application();
  const { recorder } = app;
  const { error: printError } = console;
  console.error = (_what, error) => recorder.addReport("stderr", error, undefined);
  try {
    await app.start(history);
    await app.runScript(history.script);
    if (history.ending.waitsForQuiet) await app.runUntilQuiet();
    await app.stop(history.ending.grace);
    await app.checkProcessCouldExit();
    await checkAtEnd(app);
  } finally {
    // After a violation some code may still be running, and it must not affect the next history.
    for (const { ref } of [...app.services, ...app.actors]) ref?.kill();
    await app.time.settle();
    app.time.restore();
    console.error = printError;
  }
  return { violations: [...new Set(recorder.violations)], situations: recorder.situations };
}
