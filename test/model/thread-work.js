// What the model's handlers run in a thread.

const injected = (message) => Object.assign(new Error(message), { isInjected: true });

export async function act(behaviour, { signal }) {
  if (behaviour === "throw") throw injected("a failure in a thread");
  if (behaviour === "exit") process.exit(3);
  if (behaviour === "block") Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  if (behaviour === "fail to clean up") {
    if (!signal.aborted) await new Promise((resolve) => signal.addEventListener("abort", resolve));
    throw injected("a failed rollback in a thread");
  }
  return behaviour;
}
