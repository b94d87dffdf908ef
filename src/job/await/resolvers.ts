// `await job` and `Promise.all` call `job.then` with the resolving functions of a promise of their own.
// Those never throw and need no async context, so a job can call them directly. That saves a promise for
// each job, and keeping those promises alive is most of what a long backlog costs.
import { types } from "node:util";
import { holdProcess, NativePromise, releaseProcess } from "../../base/index.js";

/** What this file needs of a job actor. */
interface AwaitedJob {
  readonly isFinished: boolean;
  readonly result: unknown;
  readonly error: unknown;
  watch(watcher: ResolverWatcher): void;
}

const { toString: toSource } = Function.prototype;
const NATIVE_SOURCE = toSource.call(Function.prototype);

/** Whether a callback is a built-in function with no name, as the resolving functions of a promise are. */
export function isResolver(callback: unknown): callback is (value: unknown) => void {
  if (typeof callback !== "function" || callback.name !== "") return false;
  return toSource.call(callback) === NATIVE_SOURCE && !types.isProxy(callback);
}

/** A wait that has no caller and no limits, and so has nothing to do but hold the process open. */
class ResolverWatcher {
  private readonly resolve: (value: unknown) => void;
  private readonly reject: (error: unknown) => void;
  private readonly onCalled: (value: undefined) => void;

  constructor(
    resolve: (value: unknown) => void,
    reject: (error: unknown) => void,
    onCalled: (value: undefined) => void,
  ) {
    this.resolve = resolve;
    this.reject = reject;
    this.onCalled = onCalled;
  }

  get caller(): undefined {
    return undefined;
  }

  jobEnded(job: AwaitedJob): void {
    releaseProcess();
    if (job.isFinished) this.resolve(job.result);
    else this.reject(job.error);
    this.onCalled(undefined);
  }
}

/** `job.then(resolve, reject)`, outside any job or actor. */
export function forwardToResolvers(
  job: AwaitedJob,
  resolve: (value: unknown) => void,
  reject: (error: unknown) => void,
): Promise<undefined> {
  holdProcess();
  return new NativePromise((onCalled) => job.watch(new ResolverWatcher(resolve, reject, onCalled)));
}
