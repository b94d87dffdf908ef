// Runs real threads while time is faked. How far a thread gets before a timer fires depends on the
// machine, so these histories can differ from run to run. The checks must hold in any order.
import { isolate } from "jobwarden";
import { Service } from "./service.js";
import { realSleep, waitInRealTime } from "./time.js";

/** Whether a call with this behaviour goes on until it is aborted. */
export const isEndless = (behaviour) => behaviour === "block" || behaviour === "fail to clean up";

export function startIsolate(app, options) {
  const service = new Service(app, "isolate");
  service.calls = new Set();
  const module = new URL("thread-work.js", import.meta.url);
  service.ref = isolate(module, { ...options, onError: service.onError });
  let threads = 0;
  service.ref.on("spawn", () => {
    app.recorder.check(++threads <= options.size, "size was exceeded", service.name);
  });
  service.ref.on("reap", () => threads--);
  return service;
}

export async function callThread(attempt, behaviour, ctx, isLast) {
  const { recorder } = attempt.app;
  const service = attempt.app.pickService(0, "isolate");
  const call = { behaviour };
  service.calls.add(call);
  const { value, error } = await attempt.wait("a thread", () =>
    // The handler only rethrows the error, so catching it here must not count as delivering it.
    service.ref
      .task("act")(behaviour, ctx)
      .then(
        (result) => ({ result }),
        (thrown) => ({ thrown }),
      ),
  );
  service.calls.delete(call);
  const thrown = error ?? value.thrown;
  if (!thrown) {
    recorder.markReached("a thread returned a result");
    return void recorder.check(value.result === behaviour, "a thread gave a wrong result");
  }
  if (thrown.isInjected && thrown !== ctx.signal.reason) {
    recorder.markReached("a thread threw");
    recorder.getFailureRecord(thrown).mustBeDelivered = isLast || ctx.signal.aborted;
  }
  if (thrown.code === "EXITED") recorder.markReached("a thread exited during a call");
  if (thrown === ctx.signal.reason) recorder.markReached("a call in a thread was aborted");
  throw thrown;
}

/** Gives threads real time to load and to reply before fake time advances. */
export async function awaitThreads({ services, time }) {
  const service = services.find(({ kind }) => kind === "isolate");
  if (!service?.calls.size) return;
  const isLoaded = () => service.ref.tree().children.every(({ state }) => state !== "starting");
  // Only a timer ends an endless call, and the other calls may be queued behind it.
  const needsTimer = () => [...service.calls].some(({ behaviour }) => isEndless(behaviour));
  await waitInRealTime(() => service.calls.size === 0 || (isLoaded() && needsTimer()));
  await realSleep(1);
  await time.settle();
}
