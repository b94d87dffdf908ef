import { useEffect, useRef } from "preact/hooks";
import { assetUrl, type Responses } from "../api.js";
import { capitalize, formatCompact } from "../format.js";
import { useObservable } from "../observable.js";
import { isLive } from "../polling.js";
import { linkTo, navigate } from "../route.js";
import { switchTheme } from "../theme.js";
import { readForm } from "./form.js";
import { Badge } from "./indicators.js";

const PAGES = ["overview", "jobs", "failures", "workers", "schedules", "locks", "process"];

/** Opens a job by its id, or lists a task's jobs. `/` focuses it. */
function SearchBox() {
  const input = useRef<HTMLInputElement>(null);
  useEffect(() => {
    const onKey = (event: KeyboardEvent) => {
      if (event.key !== "/" || (event.target as Element).matches("input, select, textarea")) return;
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
        const { search = "" } = readForm(event.currentTarget);
        const [, id] = /^#?(\d+)$/.exec(search) ?? [];
        event.currentTarget.reset();
        navigate(id ? "job" : "jobs", id ? { id } : { task: search });
      }}
    >
      <input
        ref={input}
        name="search"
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
  about: Responses["about"];
  stats: Responses["summary"]["stats"] | undefined;
  isStale: boolean;
}

/** The navigation links, the search box, and the switches for polling and theme. */
export function TopBar({ page, about, stats, isStale }: Props) {
  const live = useObservable(isLive);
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
              {capitalize(name)}
              {!!counts[name] && <small>{formatCompact(counts[name])}</small>}
            </a>
          ))}
      </nav>
      <div class="buttons">
        {about.returnTo && (
          <a class="return" href={about.returnTo}>
            Back to the app
          </a>
        )}
        {about.readOnly && <Badge word="read-only" tone="cancelled" />}
        {about.hasQueue && <SearchBox />}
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
