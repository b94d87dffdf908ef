import { checkThat } from "../base/index.js";
import type { AnyQueue } from "../queue/index.js";

/** The check for a `queue` option. */
export const queueOption = checkThat<AnyQueue>(
  "a queue (await createQueue)",
  (value) => typeof (value as AnyQueue | null)?.history === "function",
);
