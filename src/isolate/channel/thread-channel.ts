import { pathToFileURL } from "node:url";
import { MessageChannel, receiveMessageOnPort, Worker } from "node:worker_threads";
import { type ResolvedOptions, runnerEnvironment } from "../options.js";
import { CallClaims } from "./call-claims.js";
import { type Channel, type ChannelListener, findChildEntry } from "./channel.js";
import type { ToParent } from "./protocol.js";
import { ResultBuffer } from "./result-buffer.js";
import { postWithTransfers } from "./transfer.js";

/** Starts a worker thread. */
export function openThread(options: ResolvedOptions, listener: ChannelListener): Channel {
  const { maxMemoryMb } = options;
  // A thread inherits Node's flags. With --input-type among them it cannot start from a file, so it
  // starts from a data: URL that imports the file.
  const source = `import ${JSON.stringify(pathToFileURL(findChildEntry("thread-main.js")))}`;
  const claims = new CallClaims();
  const results = new ResultBuffer();
  // A separate port leaves parentPort free for the user's module, and can still be read after a
  // crash.
  const { port1: port, port2 } = new MessageChannel();
  const worker = new Worker(new URL(`data:text/javascript,${encodeURIComponent(source)}`), {
    workerData: { port: port2, claims: claims.memory, results: results.memory },
    transferList: [port2],
    ...(options.env && { env: runnerEnvironment(options) }),
    ...(maxMemoryMb && { resourceLimits: { maxOldGenerationSizeMb: maxMemoryMb } }),
  });
  let error: unknown;

  /** A null message only notifies the parent that the result buffer has something to read. */
  function receive(message: ToParent | null): void {
    for (const entry of results.read()) listener.handleMessage(["returned", entry[0], entry[1]]);
    if (!message) return;
    results.messageHandled();
    listener.handleMessage(message);
  }

  function receiveNext(): ToParent | null | undefined {
    const next = receiveMessageOnPort(port);
    if (next) receive(next.message);
    return next?.message;
  }

  port.on("message", (first: ToParent | null) => {
    receive(first);
    // Reading the results that have already arrived costs far less than one event for each. The
    // loop stops at any other message, because the number of results is bounded and the number of
    // notes is not.
    for (let last: typeof first | undefined = first; last?.[0] === "returned"; )
      last = receiveNext();
  });
  port.on("messageerror", (cause) => {
    error = cause;
    void worker.terminate();
  });
  worker.on("error", (cause) => {
    error = cause;
  });
  worker.on("exit", (code) => {
    while (receiveNext() !== undefined);
    receive(null);
    port.close();
    listener.handleClose({ code, signal: null, error });
  });
  port.unref();
  worker.unref();

  return {
    pid: undefined,
    threadId: worker.threadId,
    claims,
    send: (message, transfers) => postWithTransfers(port, message, transfers),
    sendSignal: () => false,
    kill: () => void worker.terminate(),
  };
}
