import { hostname } from "node:os";
import * as Effect from "effect/Effect";
import { ignore, now } from "../../base/index.js";
import { rescue } from "../admin/repair.js";
import type { StoreClient } from "../client/store-client.js";
import { type InternalStatus, readUserStatus, writeStatus } from "../format/worker-status.js";
import type { ClaimTracker } from "./claims/claim-tracker.js";
import type { WorkerSettings } from "./options.js";
import { type Fallible, fromPromise } from "./runtime/effects.js";
import type { Loop } from "./runtime/loop-supervisor.js";
import { WakeSignal } from "./runtime/wake-signal.js";

/** The parts of `WorkerCore` that its heartbeat uses. */
interface HeartbeatOwner {
  readonly id: string;
  readonly client: StoreClient;
  readonly settings: WorkerSettings;
  readonly claims: ClaimTracker;
  readonly claimSignal: WakeSignal;
  status(): { shown: object; internal: InternalStatus };
  reportError(what: string, error: unknown): void;
}

/** A heartbeat that is this many milliseconds late may have been delayed by the store. */
const LATE = 250;

/**
 * Sends a worker's heartbeats, which register it and keep its claims. After each one it rescues the jobs
 * of workers whose heartbeats have stopped.
 */
export class Heartbeat {
  /** Makes the loop send the next heartbeat now. */
  readonly signal = new WakeSignal();
  /** Resolves when the latest heartbeat has been answered or has failed. */
  lastSent: Promise<unknown> = Promise.resolve();
  readonly #worker: HeartbeatOwner;
  #isUnregistered = false;
  /** When the last heartbeat was answered, on both clocks. Only the wall clock shows that the machine slept. */
  #lastAnswer = { wall: Date.now(), monotonic: now() };
  /** Since when its heartbeats have reached the store without a long gap. */
  #connectedSince = now();
  /** Set after a late heartbeat: no rescue is tried before this time. */
  #rescueAt: number | undefined;
  #isRescuing = false;

  constructor(worker: HeartbeatOwner) {
    this.#worker = worker;
  }

  /** Sends one heartbeat. */
  readonly send: Fallible = fromPromise(async () => {
    const { id, client, settings, claims, claimSignal } = this.#worker;
    const beat = {
      id,
      host: hostname(),
      pid: process.pid,
      status: this.#encodeStatus(),
      missingAfter: settings.missingAfter,
      ...claims.held,
    };
    const sent = client.once((store) => store.heartbeat(beat));
    this.lastSent = sent.catch(ignore);
    await sent;
    this.#recordAnswer();
    if (this.#isUnregistered) claimSignal.notify();
    this.#isUnregistered = false;
  });

  readonly loop: Loop = Effect.gen({ self: this }, function* () {
    const { heartbeatInterval } = this.#worker.settings;
    while (true) {
      yield* this.signal.wait(this.#lastAnswer.monotonic + heartbeatInterval - now());
      yield* this.send;
      if (now() < (this.#rescueAt ?? 0)) continue;
      this.#rescueAt = undefined;
      // A rescue can take longer than `missingAfter`, so it runs beside the heartbeats.
      if (!this.#isRescuing) yield* Effect.forkChild(this.#rescue(), { startImmediately: true });
    }
  });

  /** The store no longer knows this worker, as after a long freeze. The next heartbeat registers it again. */
  registerAgain(): void {
    this.#isUnregistered = true;
    this.signal.notify();
  }

  /**
   * Whatever delayed this worker's heartbeat, such as an outage or a suspended machine, may have delayed the
   * other workers' too. So after a gap it gives them time to send one before it takes them for lost.
   */
  #recordAnswer(): void {
    const { missingAfter, heartbeatInterval } = this.#worker.settings;
    const last = this.#lastAnswer;
    const answer = { wall: Date.now(), monotonic: now() };
    const gap = Math.max(answer.wall - last.wall, answer.monotonic - last.monotonic);
    if (gap > (missingAfter + heartbeatInterval) / 2) this.#connectedSince = answer.monotonic;
    // A shorter gap can still be too long for another worker that has a smaller `missingAfter`.
    // This wait is never extended, or a worker that is always late would rescue nothing.
    const late = gap - heartbeatInterval;
    if (late > LATE) this.#rescueAt ??= answer.monotonic + Math.min(2 * late, missingAfter);
    this.#lastAnswer = answer;
  }

  #rescue(): Effect.Effect<unknown> {
    const worker = this.#worker;
    const onError = (error: unknown) =>
      Effect.sync(() => worker.reportError("Lost workers could not be looked for", error));
    this.#isRescuing = true;
    const call = () =>
      rescue(worker.client, now() - this.#connectedSince).finally(() => {
        this.#isRescuing = false;
      });
    return Effect.catch(fromPromise(call), onError);
  }

  /** A user's status that cannot be read or stored is left out: it must not stop the heartbeat. */
  #encodeStatus(): string {
    const worker = this.#worker;
    let status: unknown;
    try {
      status = readUserStatus(worker.settings.status);
    } catch (error) {
      worker.reportError("The worker's status was left out", error);
    }
    const { shown, internal } = worker.status();
    return writeStatus({ ...shown, ...(status !== undefined && { status }) }, internal);
  }
}
