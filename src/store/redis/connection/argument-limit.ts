// Redis closes a connection that starts to send an argument above `proto-max-bulk-len`. If the
// client is still writing, it never reads the reason, and the call looks like one worth a retry.
import { errorMessage } from "../../../base/index.js";
import type { ReconnectingClient } from "./reconnecting-client.js";

/** The lowest `proto-max-bulk-len` that a server can have. */
const LOWEST_LIMIT = 1024 * 1024;

/**
 * Whether the server refuses an argument of this size. False if the server cannot be asked.
 *
 * Many users may not send CONFIG, so this asks with GETBIT, which refuses an offset beyond the same
 * limit. `missingKey` is a key of the store that does not exist.
 */
export async function exceedsArgumentLimit(
  connection: ReconnectingClient,
  missingKey: string,
  bytes: number,
): Promise<boolean> {
  if (bytes <= LOWEST_LIMIT) return false;
  try {
    await connection.use((client) => client.getbit(missingKey, bytes * 8 - 1));
    return false;
  } catch (error) {
    return /bit offset .* out of range/.test(errorMessage(error));
  }
}
