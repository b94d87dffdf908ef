// The entry point of a runner that is a worker thread.

import { type MessagePort, type Transferable, workerData } from "node:worker_threads";
import { CallClaims } from "../channel/call-claims.js";
import type { ToParent } from "../channel/protocol.js";
import { ResultBuffer } from "../channel/result-buffer.js";
import { isSmallJson } from "../channel/small-json.js";
import { postWithTransfers } from "../channel/transfer.js";
import { startRunner } from "./runner-loop.js";

const shared = workerData as { port: MessagePort } & Record<
  "claims" | "results",
  SharedArrayBuffer
>;
const { port } = shared;
const claims = new CallClaims(shared.claims);
const results = new ResultBuffer(shared.results);
const { stdout, stderr } = process;

/**
 * A thread's output goes through its parent, which may exit as soon as it has the call's result.
 */
function afterOutputFlushed(then: () => void): void {
  if (stdout.writableLength === 0 && stderr.writableLength === 0) then();
  else stdout.write("", () => stderr.write("", () => then()));
}

function send(message: ToParent, transfers?: readonly Transferable[]): void {
  if (
    message[0] === "returned" &&
    isSmallJson(message[2]) &&
    results.write(message[1], message[2])
  ) {
    if (results.shouldNotify()) port.postMessage(null);
  } else {
    postWithTransfers(port, message, transfers);
    results.messageSent();
  }
}

port.on("messageerror", (error) => {
  throw error;
});

startRunner({
  listen: (listener) => port.on("message", listener),
  send,
  claim: (sequence) => claims.take(sequence),
  reportStarted: (_ticket, start) => start(),
  afterOutputFlushed,
  exit: (code) => afterOutputFlushed(() => process.exit(code)),
});
