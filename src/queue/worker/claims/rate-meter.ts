import { now } from "../../../base/index.js";

const WINDOW_SECONDS = 5;

/** How often something has happened per second, over the last few seconds. */
export class RateMeter {
  readonly #since = now();
  readonly #bySecond = new Map<number, number>();

  count(): void {
    const second = Math.floor(now() / 1000);
    const count = this.#bySecond.get(second) ?? 0;
    if (count === 0) this.#forgetBefore(second - WINDOW_SECONDS);
    this.#bySecond.set(second, count + 1);
  }

  get perSecond(): number {
    const time = now();
    const first = Math.floor(time / 1000) - WINDOW_SECONDS;
    this.#forgetBefore(first);
    const total = [...this.#bySecond.values()].reduce((sum, count) => sum + count, 0);
    const seconds = Math.max(1, (time - Math.max(this.#since, first * 1000)) / 1000);
    return Math.round((total / seconds) * 10) / 10;
  }

  #forgetBefore(first: number): void {
    for (const second of this.#bySecond.keys()) if (second < first) this.#bySecond.delete(second);
  }
}
