import { type MessagePort, workerData } from "node:worker_threads";
import { Claims } from "../claims.js";
import { post } from "../transfer.js";
import { serve } from "./serve.js";

const { port, claims: memory } = workerData as { port: MessagePort; claims: SharedArrayBuffer };
const claims = new Claims(memory);
const { stdout, stderr } = process;

/** A thread prints through its parent, which may exit as soon as it has the answer. */
function afterOutput(then: () => void): void {
  if (stdout.writableLength === 0 && stderr.writableLength === 0) then();
  else stdout.write("", () => stderr.write("", () => then()));
}

port.on("messageerror", (error) => {
  throw error;
});

serve({
  listen: (listener) => port.on("message", listener),
  send: (message, transfers) => post(port, message, transfers),
  claim: (ticket) => claims.take(ticket),
  announce: (_ticket, start) => start(),
  afterOutput,
  exit: (code) => afterOutput(() => process.exit(code)),
});
