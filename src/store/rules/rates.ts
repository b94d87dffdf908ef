// How the rate of a task or key limits claims. See `RateLimit`.

/** How much of a rate is used. */
export interface RateUsage {
  /** The number of claims that still count. */
  used: number;
  /** When the oldest of them stops counting. Null if there is none. */
  lapses: number | null;
}

/** The name under which the claims of a task are counted. SQLite stores it. */
export function taskRateName(task: string): string {
  return `task:${task}`;
}

/** The name under which the claims of a key are counted. SQLite stores it. */
export function keyRateName(key: string): string {
  return `key:${key}`;
}

/** When a rate that is used up has room again. Null if it has room now. */
export function findReopenTime({ used, lapses }: RateUsage, limit: number): number | null {
  return used >= limit ? lapses : null;
}
