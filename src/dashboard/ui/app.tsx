import type { ComponentChildren } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { needsToken, type Query, type Responses } from "./api.js";
import { CanWrite } from "./components/action.js";
import { Dialog } from "./components/dialog.js";
import { Empty, Loaded, Problem } from "./components/panels.js";
import { Toast } from "./components/toast.js";
import { TopBar } from "./components/top-bar.js";
import { capitalize } from "./format.js";
import { useObservable } from "./observable.js";
import { Failures } from "./pages/failures.js";
import { Job } from "./pages/job.js";
import { Jobs } from "./pages/jobs.js";
import { Locks } from "./pages/locks.js";
import { Overview } from "./pages/overview.js";
import { Process } from "./pages/process.js";
import { Schedules } from "./pages/schedules.js";
import { SignIn } from "./pages/sign-in.js";
import { Workers } from "./pages/workers.js";
import { type PollResult, usePolling } from "./polling.js";
import { linkTo, route } from "./route.js";
import { recordSample } from "./throughput.js";

type About = Responses["about"];
type Summary = PollResult<Responses["summary"]>;

function renderPage(page: string, query: Query, summary: Summary): ComponentChildren {
  switch (page) {
    case "overview":
      return <Loaded from={summary}>{(data) => <Overview summary={data} />}</Loaded>;
    case "jobs":
      return <Jobs query={query} summary={summary.data} />;
    case "job":
      return <Job id={query.id ?? ""} />;
    case "failures":
      return <Failures query={query} queues={Object.keys(summary.data?.stats.queues ?? {})} />;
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

function Layout({ about, summary }: { about: About; summary: Summary }) {
  const { page: requested, query } = useObservable(route);
  const page = about.hasQueue ? requested || "overview" : "process";
  const main = useRef<HTMLElement>(null);
  const title = page === "job" ? `Job ${query.id}` : capitalize(page);
  useEffect(() => {
    document.title = `${title} · jobwarden`;
    // As after a full page load, the keyboard and screen readers continue from the top of the new
    // page.
    main.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [title, query.before]);
  return (
    <CanWrite.Provider value={!about.readOnly}>
      <TopBar page={page} about={about} stats={summary.data?.stats} isStale={!!summary.error} />
      <main ref={main} tabIndex={-1}>
        {summary.data?.problems.map((problem) => (
          <Problem key={problem}>{problem}</Problem>
        ))}
        {renderPage(page, query, summary)}
      </main>
      <Dialog />
      <Toast />
    </CanWrite.Provider>
  );
}

/** The summary is polled on every page, so that the throughput chart has no gaps. */
function QueueLayout({ about }: { about: About }) {
  const summary = usePolling("summary");
  const history = summary.data?.history;
  useEffect(() => history && recordSample(history), [history]);
  return <Layout about={about} summary={summary} />;
}

function SignedIn() {
  const known = useRef<About>();
  const { data, error } = usePolling("about", {}, known.current?.hasQueue);
  known.current = data ?? known.current;
  const about = known.current;
  if (!about) return <main>{error && <Problem>{error.message}</Problem>}</main>;
  return about.hasQueue ? (
    <QueueLayout about={about} />
  ) : (
    <Layout about={about} summary={{ error }} />
  );
}

/** The root component. */
export function App() {
  return useObservable(needsToken) ? <SignIn /> : <SignedIn />;
}
