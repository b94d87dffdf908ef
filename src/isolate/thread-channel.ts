import { MessageChannel, receiveMessageOnPort, Worker } from "node:worker_threads";
import { type Channel, type ChannelOwner, childEntry } from "./channel.js";
import { Claims } from "./claims.js";
import type { Settings } from "./options.js";
import type { ToParent } from "./protocol.js";
import { post } from "./transfer.js";

/** Starts a worker thread. */
export function openThread({ env, maxMemoryMb }: Settings, owner: ChannelOwner): Channel {
  // A thread inherits Node's flags, and --input-type among them would refuse a file as its entry.
  const source = `import ${JSON.stringify(childEntry("thread-main.js"))}`;
  const claims = new Claims();
  // A port of our own leaves parentPort to the module, and can still be read after a crash.
  const { port1: port, port2 } = new MessageChannel();
  const worker = new Worker(new URL(`data:text/javascript,${encodeURIComponent(source)}`), {
    workerData: { port: port2, claims: claims.memory },
    transferList: [port2],
    ...(env && { env: { ...process.env, ...env } }),
    ...(maxMemoryMb && { resourceLimits: { maxOldGenerationSizeMb: maxMemoryMb } }),
  });
  const next = () => receiveMessageOnPort(port)?.message as ToParent | undefined;
  let error: unknown;

  port.on("message", (first: ToParent) => {
    // Results that are already here cost far less read now than as an event each. Their number is
    // bounded, which that of notes is not.
    for (let message: ToParent | undefined = first; message; ) {
      owner.received(message);
      message = message[0] === "returned" ? next() : undefined;
    }
  });
  port.on("messageerror", (cause) => {
    error = cause;
    void worker.terminate();
  });
  worker.on("error", (cause) => {
    error = cause;
  });
  worker.on("exit", (code) => {
    for (let message = next(); message; message = next()) owner.received(message);
    port.close();
    owner.closed({ code, signal: null, error });
  });
  port.unref();
  worker.unref();

  return {
    pid: undefined,
    threadId: worker.threadId,
    claims,
    send: (message, transfers) => post(port, message, transfers),
    sendSignal: () => false,
    kill: () => void worker.terminate(),
  };
}
