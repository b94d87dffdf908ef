// What has to be read or checked before a claimed job's handler can be called.
import { decode, hasCode, JobwardenError } from "../../../base/index.js";
import type { ClaimedJob } from "../../../store/index.js";
import { readJob, readOutcomes } from "../../client/job-reader.js";
import type { StoreClient } from "../../client/store-client.js";
import { fillInput, type Meta, readMeta } from "../../format/meta.js";
import { type Task, validate } from "../../tasks/registry.js";

/** What this file needs of the job's executor. */
interface StartingJob {
  readonly job: ClaimedJob;
  readonly task: Task;
  readonly client: StoreClient;
  forbidRetry(): void;
  releaseToStore(reason: unknown): void;
}

/** Large notes do not come with the claim, and a store of version 1 sends none. */
function mustReadNotes({ job, client }: StartingJob): boolean {
  return job.notes === null || !client.isVersion2;
}

/** False if the handler can be called at once, with the input as it is stored. */
export function needsPreparation(starting: StartingJob): boolean {
  const { task, job } = starting;
  return task.schema !== undefined || job.meta?.includes('"flows"') || mustReadNotes(starting);
}

/**
 * Reads the job's notes if they are missing, puts the parents' results into a workflow job's input, and checks
 * the input against the task's schema.
 */
export async function prepareInput(starting: StartingJob): Promise<{ value: unknown }> {
  const { task, job, client } = starting;
  if (mustReadNotes(starting)) {
    try {
      job.notes = (await readJob(client.retrying, job.id)).job.notes;
    } catch (error) {
      if (hasCode(error, "UNAVAILABLE")) starting.releaseToStore(error);
      throw error;
    }
  }
  const { flows } = readMeta(job.meta);
  const stored = decode(job.input);
  const input = flows ? await fillInResults(starting, stored, flows) : stored;
  try {
    return await validate(task, input, "The input");
  } catch (error) {
    if (hasCode(error, "INVALID")) starting.forbidRetry();
    throw error;
  }
}

/** The job's input with its parents' results in place. Only a lax job runs without one of them. */
async function fillInResults(
  { job, client }: StartingJob,
  input: unknown,
  flows: NonNullable<Meta["flows"]>,
): Promise<unknown> {
  const { id, parents, lax } = (await readJob(client.retrying, job.id)).job;
  const needed = [...new Set(flows.map(([, position]) => parents[position] as number))];
  const found = await readOutcomes(client.retrying, needed);
  return fillInput(input, flows, (position) => {
    const parent = found.get(parents[position] as number);
    if (parent?.status === "finished") return decode(parent.result);
    if (lax) return undefined;
    const problem = `Job ${id} needs the result of job ${parents[position]}, which has been`;
    throw parent
      ? new JobwardenError("CONFLICT", `${problem} retried and has not finished again`)
      : new JobwardenError("NOT_FOUND", `${problem} removed`);
  });
}
