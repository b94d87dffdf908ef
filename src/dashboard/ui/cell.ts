import { useLayoutEffect, useState } from "preact/hooks";

/** A value that components can follow and any code can set. */
export interface Cell<T> {
  get(): T;
  set(value: T): void;
  follow(listener: (value: T) => void): () => void;
}

/** A cell that starts as `value`. */
export function cell<T>(value: T): Cell<T> {
  const listeners = new Set<(value: T) => void>();
  return {
    get: () => value,
    set(next) {
      value = next;
      for (const listener of [...listeners]) listener(next);
    },
    follow(listener) {
      listeners.add(listener);
      return () => void listeners.delete(listener);
    },
  };
}

/** A cell that outlasts a reload, unless the browser denies storage. Each dashboard has its own. */
export function storedCell<T>(
  storage: "localStorage" | "sessionStorage",
  name: string,
  initial: T,
): Cell<T> {
  const key = `${name} ${import.meta.url}`;
  const made = cell(initial);
  try {
    const kept = window[storage];
    made.set(JSON.parse(kept.getItem(key) ?? "null") ?? initial);
    made.follow((value) => kept.setItem(key, JSON.stringify(value)));
  } catch {
    // It then lasts as long as the page.
  }
  return made;
}

/** A cell's value. The component renders again when it is set. */
export function useCell<T>(source: Cell<T>): T {
  const [, setSeen] = useState<{ value: T }>();
  useLayoutEffect(() => source.follow((value) => setSeen({ value })), [source]);
  return source.get();
}
