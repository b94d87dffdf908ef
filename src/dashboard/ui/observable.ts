import { useLayoutEffect, useState } from "preact/hooks";

/** A value that any code can set, and that components can subscribe to. */
export interface Observable<T> {
  get(): T;
  set(value: T): void;
  subscribe(listener: (value: T) => void): () => void;
}

/** Creates an observable with an initial value. */
export function observable<T>(value: T): Observable<T> {
  const listeners = new Set<(value: T) => void>();
  return {
    get: () => value,
    set(next) {
      value = next;
      for (const listener of [...listeners]) listener(next);
    },
    subscribe(listener) {
      listeners.add(listener);
      return () => void listeners.delete(listener);
    },
  };
}

/**
 * An observable that survives a reload, unless the browser denies storage. Each dashboard URL has
 * its own stored value.
 */
export function storedObservable<T>(
  storage: "localStorage" | "sessionStorage",
  name: string,
  initial: T,
): Observable<T> {
  const key = `${name} ${import.meta.url}`;
  const result = observable(initial);
  try {
    const backing = window[storage];
    result.set(JSON.parse(backing.getItem(key) ?? "null") ?? initial);
    result.subscribe((value) => backing.setItem(key, JSON.stringify(value)));
  } catch {
    // Without storage, the value lasts as long as the page.
  }
  return result;
}

/** Returns an observable's value, and renders the component again whenever it is set. */
export function useObservable<T>(source: Observable<T>): T {
  const [, setSeen] = useState<{ value: T }>();
  useLayoutEffect(() => source.subscribe((value) => setSeen({ value })), [source]);
  return source.get();
}
