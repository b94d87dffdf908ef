// What happens to a running job when its lease ends: by a report, a heartbeat or the loss of its worker.
// PostgreSQL has these rules in operations/exchange.sql and workers.sql, and Redis in exchange.lua and workers.lua.
import type { Encoded } from "../../base/index.js";
import type { Claim, Heartbeat, Report } from "../index.js";
import { TRANSITIONS, type Transition } from "./transitions.js";

/** What a report does to the job that is running under its claim. */
export interface ReportPlan {
  transition: (typeof TRANSITIONS)[
    | "finish"
    | "fail"
    | "retryAttempt"
    | "snooze"
    | "postpone"
    | "interrupt"
    | "unclaim"];
  /** The value or error to store if the job ends. */
  result?: Encoded;
  /** The error to add to the job's failed attempts. */
  error?: string;
  /** The job's new `runAt`. Without one, it keeps its place in the claim order. */
  runAt?: number;
  /** The job's new `retried`. */
  retried?: number;
}

/** Decides what a report does. `hasStep` says whether its job has a step. */
export function planReport(
  report: Report,
  now: number,
  hasStep: (name: string) => boolean,
): ReportPlan {
  switch (report.type) {
    case "finished":
      return { transition: TRANSITIONS.finish, result: report.result };
    case "failed":
      return { transition: TRANSITIONS.fail, result: report.error, error: report.error };
    case "retry": {
      const { error, delay } = report;
      return { transition: TRANSITIONS.retryAttempt, error, runAt: now + delay, retried: now };
    }
    case "release":
      if (!report.cause) {
        const { isPostponed, unlessStep } = report;
        const delay = unlessStep !== undefined && hasStep(unlessStep) ? 0 : report.delay;
        return {
          transition: isPostponed ? TRANSITIONS.postpone : TRANSITIONS.snooze,
          runAt: now + delay,
        };
      }
      return {
        transition: report.cause === "unstarted" ? TRANSITIONS.unclaim : TRANSITIONS.interrupt,
      };
  }
}

/** The transition of a running job whose worker is lost. `losses` does not count this loss yet. */
export function chooseRescueTransition(losses: number, maxLosses: number): Transition {
  return losses + 1 > maxLosses ? TRANSITIONS.failWorkerLost : TRANSITIONS.rescue;
}

/** Those of a worker's leases that, according to its heartbeat, never reached it. */
export function findUndeliveredLeases<Lease extends Claim & { round: number }>(
  leases: Lease[],
  { round, holding }: Pick<Heartbeat, "round" | "holding">,
): Lease[] {
  const held = new Set(holding.map(({ id, claim }) => `${id}:${claim}`));
  return leases.filter((lease) => lease.round <= round && !held.has(`${lease.id}:${lease.claim}`));
}
