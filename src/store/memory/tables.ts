import { Heap, type HeapItem } from "../../base/index.js";
import type {
  AttemptRecord,
  Command,
  HourRecord,
  Inserted,
  JobRecord,
  LockRecord,
  RateLimit,
  ScheduleRecord,
  Verdict,
  WorkerRecord,
} from "../index.js";

/** A job in memory. */
export interface Row
  extends Omit<JobRecord, "notes" | "steps" | "errors" | "parents" | "children">,
    HeapItem {
  notes: Map<string, string>;
  steps: Map<string, string>;
  errors: AttemptRecord[];
  /** The last verdict that it was told of each parent, and how many there are of each. */
  parents: Map<number, Verdict>;
  verdicts: Record<Verdict, number>;
  lease: { round: number; maxLosses: number } | null;
  /** The claim whose report was last accepted. */
  reported: number;
  turn: number | null;
  holds: boolean;
  /** The one heap of ready, delayed or parked jobs that it is in. */
  heap: Heap<Row> | undefined;
}

/** The jobs that have a turn at one key. */
export interface Lane {
  parked: Heap<Row>;
  holders: number;
  turns: number;
  /** Admitted and not yet claimed. */
  next: Row | undefined;
}

/** Gets the entry of a map, making it if there is none. */
export function entry<Key, Value>(map: Map<Key, Value>, key: Key, make: () => Value): Value {
  if (!map.has(key)) map.set(key, make());
  return map.get(key) as Value;
}

/** Everything that a memory store knows. */
export class Tables {
  readonly jobs = new Map<number, Row>();
  /** By queue, then task. */
  readonly ready = new Map<string, Map<string, Heap<Row>>>();
  readonly delayed = new Heap<Row>((a, b) => (a.runAt - b.runAt || a.id - b.id) < 0);
  /** May hold entries that no longer apply. */
  readonly expiries = new Heap<HeapItem & { id: number; at: number }>(
    (a, b) => (a.at - b.at || a.id - b.id) < 0,
  );
  readonly leased = new Set<Row>();
  readonly lanes = new Map<string, Lane>();
  /** Unfinished jobs by unique name, and by maker. */
  readonly uniques = new Map<string, Set<Row>>();
  readonly made = new Map<number, Set<Row>>();
  readonly children = new Map<number, Set<Row>>();
  /** Parents whose children have not been told, and makers whose jobs have not been cancelled. */
  readonly untold = new Map<number, Verdict>();
  readonly cancelledMakers = new Map<number, string | null>();
  /** For each rate, when its counted claims lapse. */
  readonly windows = new Map<string, number[]>();
  readonly workers = new Map<string, Omit<WorkerRecord, "jobs"> & { inbox: Command[] }>();
  readonly schedules = new Map<string, ScheduleRecord>();
  readonly tokens = new Map<string, { answer: Inserted[]; lapses: number }>();
  readonly history = new Map<number, HourRecord>();
  readonly paused = new Set<string>();
  locks: LockRecord[] = [];
  enqueued = 0;

  /** When each claim that a rate still counts will lapse, earliest first. */
  window(name: string, now: number): number[] {
    const lapses = (this.windows.get(name) ?? []).filter((time) => time > now);
    if (lapses.length > 0) this.windows.set(name, lapses);
    else this.windows.delete(name);
    return lapses.sort((a, b) => a - b);
  }

  countClaim(name: string, rate: RateLimit | null, now: number): void {
    if (rate) entry(this.windows, name, () => []).push(now + rate.per);
  }
}
