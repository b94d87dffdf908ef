import type { ComponentChildren } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { isLockedOut, type Query, type Readings } from "./api.js";
import { useCell } from "./cell.js";
import { capitalized } from "./format.js";
import { Job } from "./pages/job.js";
import { Jobs } from "./pages/jobs.js";
import { Locks } from "./pages/locks.js";
import { Overview } from "./pages/overview.js";
import { Process } from "./pages/process.js";
import { Schedules } from "./pages/schedules.js";
import { SignIn } from "./pages/sign-in.js";
import { Workers } from "./pages/workers.js";
import { MayChange } from "./parts/action.js";
import { Dialog, Toast } from "./parts/feedback.js";
import { Empty, Loaded, Problem } from "./parts/panels.js";
import { type Reading, useReading } from "./polling.js";
import { linkTo, route } from "./route.js";
import { sample } from "./throughput.js";
import { TopBar } from "./top-bar.js";

type About = Readings["about"];
type Pulse = Reading<Readings["pulse"]>;

function contentOf(page: string, query: Query, pulse: Pulse): ComponentChildren {
  switch (page) {
    case "overview":
      return <Loaded from={pulse}>{(data) => <Overview pulse={data} />}</Loaded>;
    case "jobs":
      return <Jobs query={query} pulse={pulse.data} />;
    case "job":
      return <Job id={query.id ?? ""} />;
    case "workers":
      return <Workers />;
    case "schedules":
      return <Schedules />;
    case "locks":
      return <Locks query={query} />;
    case "process":
      return <Process />;
    default:
      return (
        <Empty title="There is no such page">
          <a href={linkTo("")}>Go to the overview</a>
        </Empty>
      );
  }
}

function Frame({ about, pulse }: { about: About; pulse: Pulse }) {
  const { page: wanted, query } = useCell(route);
  const page = about.hasQueue ? wanted || "overview" : "process";
  const main = useRef<HTMLElement>(null);
  const title = page === "job" ? `Job ${query.id}` : capitalized(page);
  useEffect(() => {
    document.title = `${title} · jobwarden`;
    // As after a real navigation, the keyboard and a screen reader go on from the new page's top.
    main.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [title, query.before]);
  return (
    <MayChange.Provider value={!about.readOnly}>
      <TopBar page={page} about={about} stats={pulse.data?.stats} isStale={!!pulse.error} />
      <main ref={main} tabIndex={-1}>
        {pulse.data?.problems.map((problem) => (
          <Problem key={problem}>{problem}</Problem>
        ))}
        {contentOf(page, query, pulse)}
      </main>
      <Dialog />
      <Toast />
    </MayChange.Provider>
  );
}

/** The pulse is read on every page, so that the throughput chart has no gaps. */
function QueueFrame({ about }: { about: About }) {
  const pulse = useReading("pulse");
  const history = pulse.data?.history;
  useEffect(() => history && sample(history), [history]);
  return <Frame about={about} pulse={pulse} />;
}

function Admitted() {
  const known = useRef<About>();
  const { data, error } = useReading("about", {}, known.current?.hasQueue);
  known.current = data ?? known.current;
  const about = known.current;
  if (!about) return <main>{error && <Problem>{error.message}</Problem>}</main>;
  return about.hasQueue ? <QueueFrame about={about} /> : <Frame about={about} pulse={{ error }} />;
}

/** The whole page. */
export function Shell() {
  return useCell(isLockedOut) ? <SignIn /> : <Admitted />;
}
