import { randomBytes } from "node:crypto";

/** Random digits come first, so that the start of an id is enough to tell workers apart. Then comes a time. */
const WORKER_ID = /^[\da-f]{12}([\da-f]{12})$/;

let lastTime = 0;

/** An id that is unique across processes, and says when its worker was created. */
export function createWorkerId(): string {
  lastTime = Math.max(Date.now(), lastTime + 1);
  return randomBytes(6).toString("hex") + lastTime.toString(16).padStart(12, "0");
}

/** When a worker was created, by its machine's clock. Undefined for an id that does not say. */
export function readCreationTime(id: string): number | undefined {
  const [, time] = WORKER_ID.exec(id) ?? [];
  return time === undefined ? undefined : Number.parseInt(time, 16);
}
