import { randomUUID } from "node:crypto";
import {
  anything,
  now as clockTime,
  type Duration,
  inChunks,
  JobwardenError,
  oneOf,
  period,
  readOptions,
  resumeLater,
  shouldYield,
  text,
  wholeNumber,
} from "../../base/index.js";
import { type JobFilter, type NewJob, type ScheduleRecord, STEP } from "../../store/index.js";
import { pickFromJobs } from "../client/job-reader.js";
import { isBusy } from "../enqueue/insertion-writer.js";
import type { Producer } from "../enqueue/producer.js";
import { name as checkName } from "../format/names.js";
import { toStoredDuration } from "../format/numbers.js";
import { jobChecks } from "../tasks/job-options.js";
import type { StoredJobOptions, TaskCall } from "../tasks/task.js";
import { type Definition, jobFor, mergeDefinition } from "./definition.js";
import { type ScheduleInfo, toScheduleInfo } from "./schedule-info.js";
import { createTicker, dueTicks, type Timing } from "./ticks.js";

type TickOptions = Omit<StoredJobOptions, "delay" | "at" | "parents" | "lax" | "unique" | "expire">;

/** A schedule: when it fires, and the job that each tick makes. */
export type ScheduleOptions<Tasks> = TaskCall<Tasks> &
  TickOptions & {
    /** Five fields, six with seconds first, or a name such as `"@daily"`. Give this or `every`. */
    cron?: string | undefined;
    /** The time zone of `cron`, such as `"Europe/Berlin"`. Default: `"UTC"`. */
    timeZone?: string | undefined;
    /** A fixed interval, counted from when the schedule was made. */
    every?: Duration | undefined;
    /**
     * For ticks that passed while no worker was running: no job, one for them all (the default), or
     * one each.
     */
    missed?: "skip" | "once" | "all" | undefined;
    /** With `missed: "all"`, only the latest so many get a job. Default: 100. */
    maxMissed?: number | undefined;
    /** If the last job has not ended: run beside it (`"allow"`, the default), `"skip"` the tick, or `"wait"`. */
    overlap?: "allow" | "skip" | "wait" | undefined;
    /** Fails a tick's job with `EXPIRED` unless it starts within this. Default: never. */
    expire?: Duration | undefined;
  };

const { delay, at, parents, lax, unique, ...tickChecks } = jobChecks;
const scheduleChecks = {
  ...tickChecks,
  expire: period,
  task: text,
  input: anything,
  cron: text,
  timeZone: text,
  every: period,
  missed: oneOf(["skip", "once", "all"]),
  maxMissed: wholeNumber(1),
  overlap: oneOf(["allow", "skip", "wait"]),
};

function readTiming({
  cron,
  timeZone,
  every,
}: {
  cron?: string;
  timeZone?: string;
  every?: number;
}): Timing {
  if (cron !== undefined && every === undefined) return { cron, timeZone: timeZone ?? "UTC" };
  if (every !== undefined && cron === undefined && timeZone === undefined)
    return { every: toStoredDuration(every) };
  throw new JobwardenError(
    "INVALID",
    "schedule: give either cron, with or without timeZone, or every",
  );
}

/** How soon a tick that could not fire yet is tried again. */
const BUSY_PAUSE = 100;

/** How many schedules fire between two turns of the event loop. */
const FIRED_AT_ONCE = 100;

type Revision = Omit<ScheduleRecord, "name" | "version">;

/**
 * A queue's schedules. Every write is a compare-and-swap on the schedule's version, so a tick makes
 * one job however many workers fire it.
 */
export class Schedules {
  readonly #producer: Producer;

  constructor(producer: Producer) {
    this.#producer = producer;
  }

  async declare(name: string, options: unknown): Promise<ScheduleInfo> {
    const declared = await this.#define(options);
    return this.#revise(name, async (stored, now) => {
      const old: Definition | undefined = stored && JSON.parse(stored.definition);
      const first = (await createTicker(declared.timing, now))(now);
      const keepsTime =
        stored?.nextRun === null || JSON.stringify(declared.timing) === JSON.stringify(old?.timing);
      return {
        definition: JSON.stringify(mergeDefinition(name, declared, old)),
        nextRun: stored && keepsTime ? stored.nextRun : first,
        lastRun: stored?.lastRun ?? null,
      };
    });
  }

  /** A resumed schedule continues from now: the ticks in the pause do not count as missed. */
  setPaused(name: string, paused: boolean): Promise<ScheduleInfo> {
    return this.#revise(name, async (stored, now) => {
      if (!stored) throw new JobwardenError("NOT_FOUND", `There is no schedule "${name}"`);
      if (paused) return { ...stored, nextRun: null };
      const next = await createTicker(JSON.parse(stored.definition).timing, now);
      return { ...stored, nextRun: stored.nextRun ?? next(now) };
    });
  }

  async remove(name: string): Promise<boolean> {
    checkName(name, "The schedule's name");
    return this.#producer.client.change((store) => store.removeSchedule(name));
  }

  async list(): Promise<ScheduleInfo[]> {
    const { schedules } = await this.#producer.client.retrying((store) => store.schedules(null));
    return schedules.map(toScheduleInfo).sort((a, b) => a.name.localeCompare(b.name));
  }

  /** Makes the jobs that are due. Resolves to the time until the next tick, or `horizon` if that is less. */
  async fire(horizon: number): Promise<number> {
    const { client } = this.#producer;
    const { now, schedules } = await client.once((store) =>
      store.schedules({ dueWithin: toStoredDuration(horizon) }),
    );
    const read = clockTime();
    const fireOne = (schedule: ScheduleRecord) =>
      this.#fireOne(schedule, now).catch((error) => {
        client.reportUnlessClosed(`The schedule "${schedule.name}" could not fire`, error);
        return now + horizon;
      });
    let soonest = now + horizon;
    for (const chunk of inChunks(schedules, FIRED_AT_ONCE)) {
      soonest = Math.min(soonest, ...(await Promise.all(chunk.map(fireOne))));
      if (schedules.length > FIRED_AT_ONCE) await new Promise<void>(resumeLater);
    }
    return soonest - now - (clockTime() - read);
  }

  async #fireOne(stored: ScheduleRecord, now: number): Promise<number> {
    const first = stored.nextRun as number;
    if (first > now) return first;
    const { previous, ...definition }: Definition = JSON.parse(stored.definition);
    const overlaps =
      previous && definition.overlap !== "allow" && (await this.#isRunning(previous));
    if (overlaps && definition.overlap === "wait") return now + BUSY_PAUSE;
    const next = await createTicker(definition.timing, first);
    const ticks = dueTicks(next, first, now, definition);
    const jobs = overlaps ? [] : ticks.map((tick) => jobFor(stored.name, definition, tick));
    const record = {
      ...stored,
      ...(previous && !overlaps && { definition: JSON.stringify(definition) }),
      version: randomUUID(),
      nextRun: next(now),
      lastRun: ticks.at(-1) ?? stored.lastRun,
    };
    const answer = await this.#producer.writer.writeOnce({
      jobs,
      schedule: { record, replaces: stored.version },
    });
    // Waiting for the transaction that has its key would hold up the other schedules.
    if (isBusy(answer)) return now + BUSY_PAUSE;
    if ("ids" in answer) this.#producer.notifyEnqueued(jobs, answer);
    // Another process wrote first. It may have changed the schedule without firing this tick, so
    // check again at once.
    return "ids" in answer ? record.nextRun : now;
  }

  /** Whether a job from before the schedule's task or queue changed is running. */
  async #isRunning({ task, overlapName }: NonNullable<Definition["previous"]>): Promise<boolean> {
    const { once } = this.#producer.client;
    const filter: JobFilter = { tasks: [task], states: ["running"], notes: ["schedule"] };
    const ids = await once((store) => store.list(filter, null, STEP));
    const names = await pickFromJobs(once, ids, (job) => job.unique ?? job.key?.name);
    return [...names.values()].includes(overlapName);
  }

  async #define(options: unknown): Promise<Definition> {
    const read = readOptions("schedule", options, scheduleChecks);
    const { missed = "once", maxMissed = 100, overlap = "allow" } = read;
    const timing = readTiming(read);
    if (read.maxMissed !== undefined && missed !== "all")
      throw new JobwardenError("INVALID", 'schedule: maxMissed needs missed: "all"');
    const producer = this.#producer;
    const known = producer.tasks.get(text(read.task, "schedule: task"));
    // `overlap` takes the place of the task's `unique`.
    const jobOptions = { ...read, unique: undefined };
    const { jobs, checks } = producer.draft(known, [read.input], jobOptions as typeof read);
    await Promise.all(checks);
    const { task, queue, input, priority, policy, key, notes, expires } = jobs[0] as NewJob;
    if (key && overlap === "wait") {
      throw new JobwardenError(
        "INVALID",
        'schedule: a key already orders its jobs, so leave out overlap: "wait"',
      );
    }
    return {
      timing,
      missed,
      maxMissed,
      overlap,
      job: { task, queue, input, priority, policy, key, notes, expires },
    };
  }

  async #revise(
    name: string,
    revise: (stored: ScheduleRecord | undefined, now: number) => Promise<Revision>,
  ): Promise<ScheduleInfo> {
    const { client } = this.#producer;
    const names = [checkName(name, "The schedule's name")];
    for (;;) {
      const { now, schedules } = await client.retrying((store) => store.schedules({ names }));
      // Thousands may be declared at once, and a local store answers without a turn of the event loop.
      do await new Promise<void>(resumeLater);
      while (shouldYield());
      const [stored] = schedules;
      const record = { ...(await revise(stored, now)), name, version: randomUUID() };
      if (record.definition === stored?.definition && record.nextRun === stored.nextRun)
        return toScheduleInfo(stored);
      const answer = await this.#producer.writer.write({
        jobs: [],
        schedule: { record, replaces: stored?.version ?? null },
      });
      if ("refused" in answer) continue;
      client.hint("schedules");
      return toScheduleInfo(record);
    }
  }
}
