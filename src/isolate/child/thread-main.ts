import { type MessagePort, type Transferable, workerData } from "node:worker_threads";
import { Claims } from "../claims.js";
import { isPlain } from "../plain.js";
import type { ToParent } from "../protocol.js";
import { ResultLog } from "../result-log.js";
import { post } from "../transfer.js";
import { serve } from "./serve.js";

const given = workerData as { port: MessagePort } & Record<"claims" | "results", SharedArrayBuffer>;
const { port } = given;
const claims = new Claims(given.claims);
const results = new ResultLog(given.results);
const { stdout, stderr } = process;

/** A thread prints through its parent, which may exit as soon as it has the answer. */
function afterOutput(then: () => void): void {
  if (stdout.writableLength === 0 && stderr.writableLength === 0) then();
  else stdout.write("", () => stderr.write("", () => then()));
}

function send(message: ToParent, transfers?: readonly Transferable[]): void {
  if (message[0] === "returned" && isPlain(message[2]) && results.write(message[1], message[2])) {
    if (results.needsAnnouncing()) port.postMessage(null);
  } else {
    post(port, message, transfers);
    results.messageSent();
  }
}

port.on("messageerror", (error) => {
  throw error;
});

serve({
  listen: (listener) => port.on("message", listener),
  send,
  claim: (ticket) => claims.take(ticket),
  announce: (_ticket, start) => start(),
  afterOutput,
  exit: (code) => afterOutput(() => process.exit(code)),
});
