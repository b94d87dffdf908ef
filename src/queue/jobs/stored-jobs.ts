import type { NewJob } from "../../store/index.js";
import type { StoreClient } from "../client/store-client.js";
import type { TaskRegistry } from "../tasks/registry.js";
import { JobHandle } from "./job-handle.js";
import { JobMutations } from "./mutations.js";
import { JobQueries } from "./queries.js";
import { ResultWaiter } from "./result-waiter.js";
import { Subscriptions } from "./subscriptions.js";

/** The jobs that are in the store: reading, changing, awaiting and subscribing to them, and their handles. */
export class StoredJobs {
  readonly client: StoreClient;
  readonly queries: JobQueries;
  readonly mutations: JobMutations;
  readonly results: ResultWaiter;
  readonly subscriptions: Subscriptions;

  constructor(client: StoreClient, tasks: TaskRegistry) {
    this.client = client;
    this.queries = new JobQueries(client, tasks);
    this.mutations = new JobMutations(client, this.queries);
    this.results = new ResultWaiter(client);
    this.subscriptions = new Subscriptions(client);
  }

  handle(id: number | string, task: string): JobHandle {
    return new JobHandle(this, id, task, false);
  }

  /** The handles for jobs that have just been written. `existing` has the indexes of the duplicates. */
  handles(jobs: NewJob[], { ids, existing }: { ids: number[]; existing: number[] }): JobHandle[] {
    const duplicates = existing.length > 0 ? new Set(existing) : undefined;
    return ids.map(
      (id, index) => new JobHandle(this, id, jobs[index]?.task ?? "", !duplicates?.has(index)),
    );
  }

  async find(id: number): Promise<JobHandle | undefined> {
    const [job] = (await this.client.retrying((store) => store.read([id]))).jobs;
    return job && this.handle(job.id, job.task);
  }

  /** Rejects the pending waits with `error`, and ends the subscriptions. */
  close(error: Error): void {
    this.results.poller.close(error);
    this.subscriptions.poller.close(error);
  }
}
