import type { ListHandle } from "../../base/index.js";
import { Caller, type CallerFailure, type Dependent } from "./caller.js";
import { callerStorage, enableCallerStorage } from "./caller-storage.js";

/** The part of a caller that other copies of jobwarden use. They may be other versions, so it never changes. */
interface SharedCaller {
  getFailure(): CallerFailure | undefined;
  onEnd(listener: (failure: CallerFailure | undefined) => void): () => void;
  beginWait(): void;
  endWait(resume: () => void, urgent: boolean): void;
}

/** A caller of another copy of jobwarden, such as a dependency's own. It owns jobs and lends its slot as ours do. */
class ForeignCaller extends Caller {
  readonly cleanup = undefined;
  readonly #shared: SharedCaller;

  constructor(shared: SharedCaller) {
    super();
    this.#shared = shared;
    const failure = shared.getFailure();
    if (failure) this.end({ reason: failure.reason });
  }

  override get failure(): CallerFailure | undefined {
    return super.failure ?? this.#shared.getFailure();
  }

  override addDependent(dependent: Dependent): ListHandle {
    return { remove: this.#shared.onEnd((failure) => dependent.callerEnded(failure)) };
  }

  jobFailed(): void {}

  override beginWait(): void {
    this.#shared.beginWait();
  }

  override endWait(resume: () => void, urgent: boolean): void {
    this.#shared.endWait(resume, urgent);
  }
}

function ownCaller(): Caller | undefined {
  const caller = callerStorage.getStore() as Caller | undefined;
  return caller?.ownsItsContext ? caller : undefined;
}

function shareCaller(): SharedCaller | undefined {
  const caller = ownCaller();
  return (
    caller && {
      getFailure: () => caller.failure,
      onEnd(callerEnded) {
        const place = caller.addDependent({ callerEnded });
        return () => place.remove();
      },
      beginWait: () => caller.beginWait(),
      endWait: (resume, urgent) => caller.endWait(resume, urgent),
    }
  );
}

const COPIES = Symbol.for("jobwarden.callers");

/** For each copy of jobwarden in this process, the function that finds its current caller. */
const copies: Array<typeof shareCaller> = Reflect.get(globalThis, COPIES) ?? [];
Reflect.defineProperty(globalThis, COPIES, { value: copies, configurable: true });
copies.push(shareCaller);

/**
 * The actor or attempt that the running code belongs to. Undefined outside any, or once that has
 * ended normally.
 */
export function currentCaller(): Caller | undefined {
  const caller = ownCaller();
  if (caller || copies.length === 1) return caller;
  for (const findCaller of copies) {
    const shared = findCaller();
    if (shared) return new ForeignCaller(shared);
  }
  return undefined;
}

/** Runs `work`, and whatever it goes on to do asynchronously, with this caller. */
export function runAs<T, Args extends unknown[]>(
  caller: Caller,
  work: (...args: Args) => T,
  ...args: Args
): T {
  caller.markRunning();
  enableCallerStorage();
  return callerStorage.run(caller, work, ...args);
}
