// A worker's exchange with the store: its reports are recorded, and then it claims more jobs.
import type { ClaimRequest, Exchanged, Report } from "../../index.js";
import type { Transaction } from "../connection/transaction.js";
import { deleteStatisticsIfDue } from "../tables/statistics.js";
import { advance, readPendingWork } from "./advance.js";
import { claimJobs } from "./claims.js";
import { recordReports } from "./reports.js";
import { isRegistered } from "./workers.js";

/** `Store.exchange`. */
export function exchange(
  tx: Transaction,
  reports: Report[],
  request: ClaimRequest | null,
): Exchanged {
  // An exchange without reports may be an idle worker's poll, which must not write.
  if (reports.length > 0) deleteStatisticsIfDue(tx);
  const accepted = recordReports(tx, reports);
  const more = advance(tx);
  const registered = !request || isRegistered(tx, request.worker);
  const dueTimes: number[] = [];
  const jobs = request && registered ? claimJobs(tx, request, dueTimes) : [];
  const { expiry, delay, hasEndings } = readPendingWork(tx);
  if (expiry !== null) dueTimes.push(expiry);
  if (delay !== null) dueTimes.push(delay);
  return {
    now: tx.now,
    accepted,
    jobs,
    registered,
    more,
    nextDue: dueTimes.length > 0 ? Math.min(...dueTimes) : null,
    ...(hasEndings === 1 && { hasEndings: true }),
  };
}
