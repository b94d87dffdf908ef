import { Caller, type CallerFailure } from "../caller/caller.js";
import type { Failure } from "../failure.js";
import type { ServiceProcess } from "../service.js";

/**
 * The caller under which a child's `start` function runs. If the supervisor gives up on the start,
 * this caller fails, which stops whatever `start` has begun.
 */
export class StartCaller extends Caller {
  readonly cleanup = undefined;
  /** The supervisor that the `start` is booting, whose first children may be running already. */
  booting: ServiceProcess | undefined = undefined;
  /** The crash that made that boot fail. A linked process may have reported it already. */
  bootCrash: { error: unknown; failure: Failure | undefined } | undefined = undefined;

  jobFailed(): void {}

  override end(failure: CallerFailure | undefined): void {
    if (!this.hasEnded) super.end(failure);
  }

  startReturned(): void {
    this.end(undefined);
    this.markReturned();
  }
}
