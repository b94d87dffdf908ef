import { oneOf } from "../../base/index.js";
import type { StoreClient } from "../client/store-client.js";
import { name } from "../format/names.js";

/** Pauses or resumes a queue, for the workers of all processes. */
export async function setPaused(
  client: StoreClient,
  queue: string,
  paused: boolean,
): Promise<void> {
  name(queue, `${paused ? "pause" : "resume"}: queue`);
  await client.retrying((store) => store.setPaused(queue, paused));
  client.hint("ready");
}

/** Deletes everything in the store, or only the locks. */
export async function reset(client: StoreClient, what: "all" | "locks"): Promise<void> {
  oneOf(["all", "locks"])(what, "reset: what");
  await client.change((store) => store.reset(what));
  client.hint("ended");
}
