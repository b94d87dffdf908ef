import { useEffect, useRef } from "preact/hooks";
import { assetUrl, type Readings } from "./api.js";
import { useCell } from "./cell.js";
import { capitalized, compact } from "./format.js";
import { answersOf } from "./parts/feedback.js";
import { Badge } from "./parts/marks.js";
import { isLive } from "./polling.js";
import { go, linkTo } from "./route.js";
import { switchTheme } from "./theme.js";

const PAGES = ["overview", "jobs", "workers", "schedules", "locks", "process"];

/** Opens a job by its id, or lists a task's jobs. `/` focuses it. */
function Finder() {
  const input = useRef<HTMLInputElement>(null);
  useEffect(() => {
    const onKey = (event: KeyboardEvent) => {
      if (event.key !== "/" || (event.target as Element).matches("input, select")) return;
      event.preventDefault();
      input.current?.focus();
    };
    addEventListener("keydown", onKey);
    return () => removeEventListener("keydown", onKey);
  }, []);
  return (
    <form
      class="finder"
      onSubmit={(event) => {
        event.preventDefault();
        const { wanted = "" } = answersOf(event.currentTarget);
        const [, id] = /^#?(\d+)$/.exec(wanted) ?? [];
        event.currentTarget.reset();
        go(id ? "job" : "jobs", id ? { id } : { task: wanted });
      }}
    >
      <input
        ref={input}
        name="wanted"
        aria-label="Job id or task"
        placeholder="Job id or task"
        aria-keyshortcuts="/"
        autocomplete="off"
      />
    </form>
  );
}

interface Props {
  page: string;
  about: Readings["about"];
  stats: Readings["pulse"]["stats"] | undefined;
  isStale: boolean;
}

/** The way to every page, and the switches that apply to all. */
export function TopBar({ page, about, stats, isStale }: Props) {
  const live = useCell(isLive);
  const [word, tone] = !live
    ? ["Frozen", "cancelled"]
    : isStale
      ? ["Offline", "failed"]
      : ["Live", "finished"];
  const counts: Record<string, number | undefined> = {
    workers: stats && stats.workers.active + stats.workers.idle,
    locks: stats?.locks,
  };
  return (
    <header class="top">
      <a class="brand" aria-label="jobwarden" href={linkTo("")}>
        <img src={assetUrl("icon.svg")} alt="" width="24" height="24" />
        <span>jobwarden</span>
      </a>
      <nav aria-label="Main">
        {about.hasQueue &&
          PAGES.map((name) => (
            <a
              key={name}
              href={linkTo(name)}
              aria-current={name === (page === "job" ? "jobs" : page) ? "page" : undefined}
            >
              {capitalized(name)}
              {!!counts[name] && <small>{compact(counts[name])}</small>}
            </a>
          ))}
      </nav>
      <div class="buttons">
        {about.readOnly && <Badge word="read-only" tone="cancelled" />}
        {about.hasQueue && <Finder />}
        <button
          type="button"
          class={`live ${tone}`}
          title={live ? "Stop updating the page" : "Keep the page up to date"}
          onClick={() => isLive.set(!live)}
        >
          {word}
        </button>
        <button
          type="button"
          class="theme"
          aria-label="Switch between light and dark"
          title="Light or dark"
          onClick={switchTheme}
        />
      </div>
    </header>
  );
}
