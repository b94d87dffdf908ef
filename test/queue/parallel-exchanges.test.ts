import { JobwardenError } from "jobwarden";
import { describe, expect, test } from "vitest";
import { gate, range } from "../support/index.js";
import { openQueue } from "../support/queue.js";
import { stores } from "../support/stores.js";

/** From this many reports on, a worker sends them beside its claim. */
const SENT_APART = 20;

/** A store that counts as remote, and whose `nth` exchange of reports without a claim loses its reply. */
function losingReply(store, nth) {
  const seen = { apart: 0, mostAtOnce: 0, mostClaimsAtOnce: 0 };
  let [calls, claims] = [0, 0];
  async function exchange(reports, request) {
    seen.mostAtOnce = Math.max(seen.mostAtOnce, ++calls);
    if (request) seen.mostClaimsAtOnce = Math.max(seen.mostClaimsAtOnce, ++claims);
    const isLost = !request && reports.length >= SENT_APART && ++seen.apart === nth;
    try {
      const answer = await store.exchange(reports, request);
      if (isLost) throw new JobwardenError("UNAVAILABLE", "The reply was lost");
      return answer;
    } finally {
      calls--;
      if (request) claims--;
    }
  }
  return { seen, store: { ...store, isLocal: false, exchange } };
}

/** A store that counts as remote. Of a claim and reports that are sent together, the claim runs first and answers last. */
function claimingFirst(store) {
  let held;
  async function exchange(reports, request) {
    if (!request && reports.length >= SENT_APART) {
      held = { claimed: gate(), reported: gate() };
      const { claimed, reported } = held;
      await claimed.opened;
      return store.exchange(reports, null).finally(() => setImmediate(reported.open));
    }
    const gates = held;
    held = undefined;
    const answer = await store.exchange(reports, request);
    gates?.claimed.open();
    await gates?.reported.opened;
    return answer;
  }
  return { ...store, isLocal: false, exchange };
}

describe.each(stores)("a busy worker on $name", ({ open }) => {
  test("reports beside its next claim, in order and once, even if a reply is lost", async () => {
    const { store, seen } = losingReply(await open(), 2);
    const started = [];
    const queue = await openQueue(store, { task: (n) => started.push(n) && n });
    const batch = await queue.enqueueBatch("task", range(1500));
    const finished = [];
    queue.on("finished", ({ value }) => finished.push(value));
    await queue.work({ concurrency: 50 });

    expect(await batch.await()).toEqual(range(1500));
    await expect.poll(() => finished.toSorted((a, b) => a - b)).toEqual(range(1500));
    expect(started).toEqual(range(1500));
    expect(seen).toMatchObject({ mostAtOnce: 2, mostClaimsAtOnce: 1 });
    expect(queue.errors.splice(0)).toMatchObject([{ code: "UNAVAILABLE" }]);
  });

  test("drains the job that its last reports make ready, although the claim beside them found none", async () => {
    const queue = await openQueue(claimingFirst(await open()), { task: (n) => n });
    await queue.enqueueBatch("task", range(SENT_APART), { onEnd: { task: "task", input: -1 } });
    expect(await queue.drain({ concurrency: SENT_APART })).toMatchObject({
      finished: SENT_APART + 1,
    });
  });
});
