import type { ComponentChildren } from "preact";
import type { PollResult } from "../polling.js";

interface Titled {
  title: ComponentChildren;
  children?: ComponentChildren;
}

/** A page's heading, with its buttons. */
export function Heading({ title, children }: Titled) {
  return (
    <div class="heading">
      <h1>{title}</h1>
      {children}
    </div>
  );
}

/** A titled box. */
export function Card({ title, aside, children }: Titled & { aside?: ComponentChildren }) {
  return (
    <section class="card">
      <header>
        <h2>{title}</h2>
        {aside}
      </header>
      {children}
    </section>
  );
}

/** The empty state of a page, with a hint on how to fill it. */
export function Empty({ title, children, code }: Titled & { code?: string }) {
  return (
    <div class="card empty">
      <h2>{title}</h2>
      <p>{children}</p>
      {code && <pre>{code}</pre>}
    </div>
  );
}

/** An error message. */
export function Problem({ children }: { children: ComponentChildren }) {
  return (
    <p role="alert" class="problem failed">
      {children}
    </p>
  );
}

/** Renders polled data once it has loaded, below the last request's error if there was one. */
export function Loaded<T>({
  from,
  children,
}: {
  from: PollResult<T>;
  children(data: T): ComponentChildren;
}) {
  const { data, error } = from;
  return (
    <>
      {error && (
        <Problem>
          {error.message}
          {data !== undefined && ". What you see may be out of date."}
        </Problem>
      )}
      {data !== undefined ? children(data) : !error && <p class="loading">Loading…</p>}
    </>
  );
}

/**
 * A grid of labelled values. Empty values are omitted, and those named in `long` span two columns.
 */
export function Facts({
  of,
  long = [],
}: {
  of: Record<string, ComponentChildren>;
  long?: string[];
}) {
  const known = Object.entries(of).filter(([, value]) => value || value === 0);
  return (
    <dl class="facts">
      {known.map(([name, value]) => (
        <div key={name} class={long.includes(name) ? "long" : undefined}>
          <dt>{name}</dt>
          <dd>{value}</dd>
        </div>
      ))}
    </dl>
  );
}
