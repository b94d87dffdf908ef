// The body of every actor in the model. It runs the actions in its plan and in its messages, and
// takes time to clean up.
import { spawn } from "jobwarden";
import { Caller } from "./caller.js";
import { startPool } from "./jobs.js";
import { Mailbox } from "./mailboxes.js";
import { isOrderly } from "./recorder.js";
import { sleep } from "./time.js";

export class Actor extends Caller {
  /**
   * The number of messages that were sent to the actor while it was alive, and that it has not
   * read.
   */
  unread = 0;
  isLinked = false;
  /** The actors and pools that this actor created. */
  created = [];
  /** The bodies and handlers that must return before this actor may be restarted. */
  restartBlockers = [this];

  constructor(app, self, plan, childInfo?) {
    super(app, `actor ${app.actors.length + 1}`, self.signal);
    Object.assign(this, { ref: self, plan, childInfo, actor: this });
    this.mailbox = new Mailbox(app.recorder, self, plan);
    this.serial = app.actors.push(this);
    this.onAbort(({ cause }) => {
      this.exitReason = cause;
      if (!isOrderly(cause)) this.markFailed();
      // One microtask later, the exit has reached the actor's links and jobs.
      void Promise.resolve().then(() => this.#recordRestartBlockers());
    });
  }

  /** The fake time at which the actor began to exit, or undefined. */
  get endingAt() {
    return this.abortedAt;
  }

  /** Links to or monitors an actor, a job or a service, given by its record. */
  linkOrMonitor(other, how) {
    if (other === this || !this.ref.isAlive) return;
    other.isLinkedOrMonitored = true;
    if (how === "link") this.isLinked = other.isLinked = true;
    else this.mailbox.mayHaveSignals = true;
    this.ref[how](other.ref);
  }

  send(actions) {
    if (this.mailbox.send({ type: "do", actions })) this.unread++;
  }

  async runBody(onStart) {
    try {
      if (await this.#doAll(onStart)) await this.#readMessages();
    } finally {
      await this.#cleanUp();
    }
  }

  async #readMessages() {
    const { recorder } = this.app;
    this.mailbox.isReceiving = true;
    for await (const message of this.ref) {
      this.mailbox.recordRead(message);
      if (message.type === "do") this.unread--;
      if (message.actions && !(await this.#doAll(message.actions))) return;
      message.reply?.();
      this.mailbox.isReceiving = true;
      if (message.type !== "exit" && message.type !== "down") continue;
      recorder.markDelivered(message.reason);
      if (message.reason?.isInjected)
        recorder.markReached(`an actor read a failure in a message: ${message.type}`);
      if (message.reason === "shutdown" && !message.from && !this.plan.ignoresShutdown) return;
    }
  }

  /** Runs the actions in order. Resolves to false if one of them makes the body return. */
  async #doAll(actions) {
    for (const action of actions) {
      if (action.kind === "return") return false;
      if (action.kind === "crash") throw this.#crash("a crash");
      await this.app.perform(this, action);
      this.signal.throwIfAborted();
    }
    return true;
  }

  #crash(what) {
    // A `finally` that throws replaces this error before jobwarden can see it.
    const isReplaced = what === "a crash" && this.plan.throwsInFinally;
    return this.app.recorder.createError(what, { mustBeDelivered: !isReplaced });
  }

  async #cleanUp() {
    const { cleanUpMs, inFinally, throwsInFinally } = this.plan;
    await sleep(cleanUpMs);
    for (const action of inFinally) await this.app.perform(this, action);
    this.#recordRestartBlockers();
    this.markReturned();
    if (throwsInFinally) throw this.#crash("a failed finally");
  }

  #recordRestartBlockers() {
    const { running, time } = this.app;
    for (const each of running) {
      const isAborted = each !== this && each.actor === this && each.signal.aborted;
      if (!isAborted) continue;
      // A handler that its pool has already abandoned and reported does not delay a restart.
      const isAbandoned = each.wasAbandonedBy(time.now) || !each.limits.service.ref.isAlive;
      if (!isAbandoned) this.restartBlockers.push(each);
    }
    for (const each of this.created) {
      if (each.endingAt !== undefined) this.restartBlockers.push(...each.restartBlockers);
    }
  }
}

export function spawnActor(caller, { actor: plan, how }) {
  const body = (self) => {
    const actor = new Actor(caller.app, self, plan);
    actor.isLinked = link.isLinked;
    caller.created?.push(actor);
    return actor.runBody(plan.onStart);
  };
  const link = { ref: spawn(body, { trapExit: plan.trapExit, maxMailbox: plan.maxMailbox }) };
  if (how) caller.linkOrMonitor?.(link, how);
}

/** Creates a pool that ends with the actor. */
export function createLinkedPool(actor, options) {
  const pool = startPool(actor.app, options);
  actor.created.push(pool);
  actor.linkOrMonitor(pool, "link");
}

export async function ask(caller, { pick, request }) {
  const { app } = caller;
  // An actor asks only younger actors, so the only cycle is the deliberate one of "ask back".
  const other = app.pickActor(pick, ({ serial }) => serial > (caller.serial ?? 0));
  if (!other) return;
  const asking = { asker: caller, isOver: false };
  const actions = {
    reply: [],
    crash: [{ kind: "crash" }],
    "ask back": [{ kind: "askBack", asking }],
  };
  const { error } = await caller.wait("ask", () => other.mailbox.ask(actions[request]));
  asking.isOver = true;
  if (error?.code === "EXITED") app.recorder.markReached("an actor exited while it was asked");
}

export async function askBack(actor, { asking }) {
  const isCycleBroken = () => asking.isOver || !asking.asker.ref.isAlive || !actor.ref.isAlive;
  if (isCycleBroken()) return;
  await actor.waitOnSelf("asking its asker", () => asking.asker.mailbox.ask(), isCycleBroken);
}

/** Makes an actor deadlock: it asks itself, or awaits the stop of its own supervisor. */
export async function waitOnOwnActor(actor, pick) {
  const { ref } = actor;
  const supervisor = actor.childInfo?.supervisor.ref;
  if (!ref.isAlive) return;
  if (supervisor && pick % 3 === 0) {
    const isCycleBroken = () => !supervisor.isAlive;
    await actor.waitOnSelf("its own supervisor's stop", () => supervisor.stop(), isCycleBroken);
  } else {
    const isCycleBroken = () => !ref.isAlive;
    await actor.waitOnSelf("asking itself", () => actor.mailbox.ask(), isCycleBroken);
  }
}
