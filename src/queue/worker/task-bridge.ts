import { runAs } from "../../actor/index.js";
import {
  duration,
  type Encoded,
  encodeThrown,
  JobwardenError,
  readOptions,
} from "../../base/index.js";
import type { Outcome, TaskBridge } from "../../job/index.js";
import { type JobOutcome, type JobRecord, stateOf } from "../../store/index.js";
import { detailOf } from "../job-info.js";
import { escapeKey, inChunks } from "../names.js";
import { jobChecks } from "../options.js";
import { errorOf, missing } from "../refusals.js";
import type { Run } from "./run.js";

function encodedDetail(job: JobOutcome): Encoded {
  return job.failure ? encodeThrown(detailOf(job)) : job.result;
}

/** The worker's side of what a `TaskContext` offers. */
export class RunBridge implements TaskBridge {
  readonly #run: Run;
  #steps: Promise<Map<string, string>> | undefined;

  constructor(run: Run) {
    this.#run = run;
  }

  /** Each of the job's parents in order; undefined for one that has been removed. */
  async parentOutcomes(): Promise<Array<JobOutcome | undefined>> {
    const { parents } = await this.#record();
    const found = new Map<number, JobOutcome>();
    for (const ids of inChunks(parents)) {
      const jobs = await this.#run.parts.backend.retrying((store) => store.outcomes(ids));
      for (const job of jobs) found.set(job.id, job);
    }
    return parents.map((id) => found.get(id));
  }

  async parents(): ReturnType<TaskBridge["parents"]> {
    const jobs = (await this.parentOutcomes()).filter((job) => job !== undefined);
    return jobs.map((job) => ({
      id: String(job.id),
      state: stateOf(job.status),
      detail: encodedDetail(job),
    }));
  }

  async readStep(name: string): Promise<{ json: Encoded } | undefined> {
    const key = escapeKey(name, "The name of a step");
    // On its first claim a job has taken no steps, which saves the read.
    if (this.#run.job.claim === 1) return undefined;
    this.#steps ??= this.#record().then(
      ({ steps }) => new Map(steps),
      (error) => {
        this.#steps = undefined;
        throw error;
      },
    );
    const json = (await this.#steps).get(key);
    return json === undefined ? undefined : { json };
  }

  async writeStep(name: string, json: Encoded): Promise<void> {
    const { job, parts } = this.#run;
    const { maxSize } = parts.backend.settings;
    if (json !== null && Buffer.byteLength(json) > maxSize) {
      throw new JobwardenError(
        "TOO_LARGE",
        `The result of step "${name}" is larger than the limit of ${maxSize} bytes`,
      );
    }
    const step: [string, string] = [
      escapeKey(name, "The name of a step"),
      json ?? encodeThrown(undefined),
    ];
    if (!(await parts.backend.update({ id: job.id, claim: job.claim, step }))) throw this.#fenced();
  }

  async snooze(ms: number): Promise<never> {
    const reason = new JobwardenError("CANCELLED", "The attempt was ended by snooze");
    this.#run.giveBack(ms, reason);
    throw reason;
  }

  async enqueue(
    name: string,
    task: string,
    inputs: readonly unknown[],
    options: unknown,
  ): Promise<string[]> {
    const run = this.#run;
    const { producer, tasks } = run.parts;
    const drafts = producer.draft(
      tasks.get(task),
      inputs,
      readOptions("ctx.enqueue", options, jobChecks),
    );
    const step = {
      id: run.job.id,
      claim: run.job.claim,
      name: escapeKey(name, "The name of a step"),
    };
    return (await producer.add(drafts, undefined, step, run)).ids.map(String);
  }

  async outcome(id: string, options: unknown): ReturnType<TaskBridge["outcome"]> {
    const { attempt, parts } = this.#run;
    const limits = {
      ...readOptions("await", options, { timeout: duration }),
      signal: attempt.signal,
    };
    // A call from a thread arrives with no caller, and only the attempt's own waits lend its slot.
    const [job] = (await runAs(attempt, () =>
      parts.awaits.ends("await", [Number(id)], limits),
    )) as [JobOutcome];
    return { status: job.status as Outcome<unknown>["status"], detail: encodedDetail(job) };
  }

  async #record(): Promise<JobRecord> {
    const { job, parts } = this.#run;
    const { jobs } = await parts.backend.retrying((store) => store.read([job.id]));
    if (!jobs[0]) throw missing(job.id);
    return jobs[0];
  }

  #fenced(): Error {
    const error = errorOf(`Job ${this.#run.job.id}`, { refused: "fenced" });
    this.#run.giveBack(0, error);
    return error;
  }
}
