/** A task that a queue has a handler for, with the queue that its jobs go to by default. */
export interface KnownTask {
  task: string;
  queue: string;
}

/** The key under which a queue, of any copy of jobwarden, has its known tasks. */
const KNOWN_TASKS = Symbol.for("jobwarden.knownTasks");

/** Lets the metrics find a queue's tasks, which its public interface does not list. */
export function setKnownTasks(queue: object, tasks: KnownTask[]): void {
  Object.defineProperty(queue, KNOWN_TASKS, { value: tasks });
}

/** What `setKnownTasks` was given. */
export function getKnownTasks(queue: object): KnownTask[] {
  return Reflect.get(queue, KNOWN_TASKS) ?? [];
}
