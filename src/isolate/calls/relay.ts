import { encodeThrown, JobwardenError } from "../../base/index.js";
import type { Channel } from "../channel/channel.js";
import { cloneError, type ToParent } from "../channel/protocol.js";
import type { Call } from "./call.js";

type MessageOf<Type> = Extract<ToParent, [Type, ...unknown[]]>;

/**
 * Passes a handler's note or progress to the job's context in the parent. If the context throws,
 * the call fails.
 */
export function relayNoteOrProgress(
  call: Call | undefined,
  message: MessageOf<"note" | "progress">,
): void {
  try {
    if (message[0] === "note") call?.ctx?.note?.(message[2]);
    else call?.ctx?.progress?.(message[2]);
  } catch (error) {
    call?.abortAndReject(error);
  }
}

/**
 * Passes a handler's bridge request to the owner of its job, and sends back the result or the
 * error.
 */
export async function relayBridgeRequest(
  call: Call | undefined,
  [, , requestId, method, args]: MessageOf<"bridge">,
  channel: Channel,
): Promise<void> {
  try {
    const job = call?.job;
    if (!job?.bridge) {
      throw new JobwardenError("STOPPED", `${method} was called after its handler had returned`);
    }
    const answer = await job.bridge(method, args, true);
    try {
      channel.send(["bridgeResult", requestId, answer]);
    } catch (error) {
      throw cloneError(`The result of ${method}`, error);
    }
  } catch (error) {
    channel.send(["bridgeError", requestId, encodeThrown(error)]);
  }
}
