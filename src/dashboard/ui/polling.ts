import { useEffect, useState } from "preact/hooks";
import { type Query, type Readings, read } from "./api.js";
import { cell, useCell } from "./cell.js";

const INTERVAL = 2000;

/** After a slow answer the server gets this many times as long to itself, up to `LONGEST`. */
const REST = 5;
const LONGEST = 20_000;

/** Whether the page keeps itself up to date. */
export const isLive = cell(true);

const changes = cell(0);

/** Has everything on the page read again now. */
export const refresh = () => changes.set(changes.get() + 1);

const isInView = cell(!document.hidden);

document.addEventListener("visibilitychange", () => isInView.set(!document.hidden));

/** The last answer to a question, and why the last try failed, if it did. */
export interface Reading<T> {
  data?: T | undefined;
  error?: Error | undefined;
}

/** Keeps asking the server while the page is live and in view, unless `isHeld`. */
export function useReading<Name extends keyof Readings>(
  name: Name,
  query: Query = {},
  isHeld = false,
): Reading<Readings[Name]> {
  const key = JSON.stringify([name, query]);
  const [last, setLast] = useState<Reading<Readings[Name]> & { key?: string }>({});
  const repeats = [useCell(isLive), useCell(isInView), !isHeld].every(Boolean);
  const version = `${useCell(changes)} ${key}`;
  const [readAt, setReadAt] = useState("");

  useEffect(() => {
    let timer = 0;
    let isWanted = true;
    const poll = async () => {
      const began = performance.now();
      const reading: Reading<Readings[Name]> = await read(name, query).then(
        (data) => ({ data }),
        (error) => ({ error }),
      );
      if (!isWanted) return;
      // Through an outage the last answer stays up, but not for what is gone or forbidden.
      const isRefused = Number(reading.error?.cause) < 500;
      setLast((old) => ({
        data: old.key === key && !isRefused ? old.data : undefined,
        ...reading,
        key,
      }));
      setReadAt(version);
      const rest = Math.min(Math.max(INTERVAL, REST * (performance.now() - began)), LONGEST);
      if (repeats) timer = window.setTimeout(poll, rest);
    };
    if (repeats || readAt !== version) void poll();
    return () => {
      isWanted = false;
      clearTimeout(timer);
    };
  }, [version, repeats]);

  return last.key === key ? last : {};
}
