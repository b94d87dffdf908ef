import { errorMessage, JobwardenError, nameErrorClass } from "../base/index.js";

/** An item failed in a stage and will not be retried. The code is `STAGE_FAILED`, and the `cause` is what was thrown. */
export class StageError extends JobwardenError {
  /** The stage's name. */
  readonly stage: string;
  /** What that stage was given: after `batch`, the whole batch. */
  readonly item: unknown;

  constructor(stage: string, item: unknown, cause: unknown) {
    super("STAGE_FAILED", `Stage "${stage}" failed: ${errorMessage(cause)}`, { cause });
    this.stage = stage;
    this.item = item;
  }
}
nameErrorClass(StageError, "StageError");
