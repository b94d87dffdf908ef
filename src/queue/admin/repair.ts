import { now, sleep } from "../../base/index.js";
import type { Store } from "../../store/index.js";
import type { StoreClient } from "../client/store-client.js";
import { toStoredDuration } from "../format/numbers.js";

/** What a repair did. */
export interface Repaired {
  /** Workers that were found lost and removed. */
  workers: number;
  /** Their jobs, which wait again or, past `maxLosses`, have failed. */
  jobs: number;
  /** Ended jobs that were removed for their age. */
  pruned: number;
}

/** Does at once what workers do in the background: `queue.repair`. */
export async function repair(client: StoreClient): Promise<Repaired> {
  const rescued = await rescue(client, Number.POSITIVE_INFINITY);
  return { ...rescued, pruned: await prune(client) };
}

/**
 * Takes jobs back from lost workers. `connectedFor` is how long the caller has been able to reach
 * the store: a worker is not taken for lost over an outage that the caller had too.
 */
export async function rescue(
  client: StoreClient,
  connectedFor: number,
): Promise<Omit<Repaired, "pruned">> {
  const connected = Math.min(connectedFor, now() - client.lastOutage);
  const rescued = await client.once((store) =>
    store.rescue(toStoredDuration(Math.floor(connected))),
  );
  if (rescued.jobs > 0) await client.advance();
  return rescued;
}

/** Fails expired jobs and removes those past their retention, in steps that leave room for other writers. */
export async function prune(client: StoreClient, signal?: AbortSignal): Promise<number> {
  await client.advance();
  let pruned = 0;
  for (const state of ["finished", "cancelled", "failed"] as const) {
    const age = toStoredDuration(client.settings.retention[state]);
    let cursor: string | null = null;
    do {
      signal?.throwIfAborted();
      const from: string | null = cursor;
      const began = now();
      const step: Awaited<ReturnType<Store["prune"]>> = await client.retrying((store) =>
        store.prune(state, age, from),
      );
      pruned += step.removed;
      cursor = step.cursor;
      if (cursor !== null) await sleep((now() - began) / 2);
    } while (cursor !== null);
  }
  return pruned;
}
