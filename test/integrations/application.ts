import { newUrl } from "../store/postgres/support.js";
import redis from "../support/stores/redis.js";

/** What fixtures/application/queue.mjs prints. */
export const QUEUE_OUTPUT = '{"squares":[1,4,9],"result":42,"hour":3,"hasScript":true}\n';

/** What fixtures/application/isolate.mjs prints. */
export const ISOLATE_OUTPUT = '[0,"E_OWN","JOB_TIMEOUT","again"]\n';

/** The URL of an empty store of each kind that is available. */
export function storeUrls() {
  return [
    "memory:",
    "sqlite::temp:",
    ...(process.env.JOBWARDEN_TEST_POSTGRES_URL ? [newUrl()] : []),
    ...(redis ? [redis.url()] : []),
  ];
}
