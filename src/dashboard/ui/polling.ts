import { useEffect, useState } from "preact/hooks";
import { type Query, type Responses, read } from "./api.js";
import { observable, useObservable } from "./observable.js";

const INTERVAL = 2000;

/**
 * After a slow response, the next poll waits this many times as long as the response took, up to
 * `MAX_INTERVAL`.
 */
const SLOWDOWN_FACTOR = 5;
const MAX_INTERVAL = 20_000;

/** Whether the page keeps itself up to date. */
export const isLive = observable(true);

const refreshCount = observable(0);

/** Makes every component that polls fetch its data again now. */
export const refresh = () => refreshCount.set(refreshCount.get() + 1);

const isVisible = observable(!document.hidden);

document.addEventListener("visibilitychange", () => isVisible.set(!document.hidden));

/** The data of the last successful request, and the error of the latest request if it failed. */
export interface PollResult<T> {
  data?: T | undefined;
  error?: Error | undefined;
}

/** Polls a `GET` route while the page is live and visible, unless `isPaused`. */
export function usePolling<Name extends keyof Responses>(
  name: Name,
  query: Query = {},
  isPaused = false,
): PollResult<Responses[Name]> {
  const key = JSON.stringify([name, query]);
  const [last, setLast] = useState<PollResult<Responses[Name]> & { key?: string }>({});
  const repeats = [useObservable(isLive), useObservable(isVisible), !isPaused].every(Boolean);
  const version = `${useObservable(refreshCount)} ${key}`;
  const [readAt, setReadAt] = useState("");

  useEffect(() => {
    let timer = 0;
    let isActive = true;
    const poll = async () => {
      const began = performance.now();
      const result: PollResult<Responses[Name]> = await read(name, query).then(
        (data) => ({ data }),
        (error) => ({ error }),
      );
      if (!isActive) return;
      // Keep showing the old data during an outage, but not after a 4xx status such as not found or
      // forbidden.
      const isRefused = Number(result.error?.cause) < 500;
      setLast((old) => ({
        data: old.key === key && !isRefused ? old.data : undefined,
        ...result,
        key,
      }));
      setReadAt(version);
      const delay = Math.min(
        Math.max(INTERVAL, SLOWDOWN_FACTOR * (performance.now() - began)),
        MAX_INTERVAL,
      );
      if (repeats) timer = window.setTimeout(poll, delay);
    };
    if (repeats || readAt !== version) void poll();
    return () => {
      isActive = false;
      clearTimeout(timer);
    };
  }, [version, repeats]);

  return last.key === key ? last : {};
}
