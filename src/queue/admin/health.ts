import { endsWithin, errorMessage } from "../../base/index.js";
import type { StoreClient } from "../client/store-client.js";

const STORE_TIMEOUT = 5000;

/** Checks that the store answers, and lists its problem before those of this process's workers. */
export async function health(
  client: StoreClient,
  workerProblems: string[],
): Promise<{ ok: boolean; problems: string[] }> {
  const problems = [...workerProblems];
  const probe = client
    .once((store) => store.outcomes([0]))
    .catch((error) => problems.unshift(errorMessage(error)));
  if (!(await endsWithin(STORE_TIMEOUT, probe))) problems.unshift("The store does not answer");
  return { ok: problems.length === 0, problems: [...problems] };
}
