import type { ClaimRequest, Exchanged, Report } from "../../index.js";
import { advance, agendaOf } from "./advance.js";
import { claim } from "./claims.js";
import { recordAll } from "./reports.js";
import type { Transaction } from "../connection/transaction.js";
import { isRegistered } from "./workers.js";

/** `Store.exchange`. */
export function exchange(
  tx: Transaction,
  reports: Report[],
  request: ClaimRequest | null,
): Exchanged {
  const accepted = recordAll(tx, reports);
  const more = advance(tx);
  const registered = !request || isRegistered(tx, request.worker);
  const due: number[] = [];
  const jobs = request && registered ? claim(tx, request, due) : [];
  const { expiry, delay, hasEndings } = agendaOf(tx);
  due.push(...[expiry, delay].filter((time) => time !== null));
  return {
    now: tx.now,
    accepted,
    jobs,
    registered,
    more,
    nextDue: due.length > 0 ? Math.min(...due) : null,
    ...(hasEndings === 1 && { hasEndings: true }),
  };
}
