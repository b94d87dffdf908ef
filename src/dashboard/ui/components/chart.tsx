import { useEffect, useLayoutEffect, useRef } from "preact/hooks";
import uPlot from "uplot";
import { formatCompact } from "../format.js";
import { theme } from "../theme.js";

const HEIGHT = 170;

interface Props {
  /** A description for screen readers. */
  label: string;
  shape: "lines" | "bars";
  /** For each point: its time in epoch seconds, its finished jobs and its failed jobs. */
  points: Array<[number, number, number]>;
  /** The range of the time axis, in epoch seconds. */
  range: [number, number];
}

function formatClockTime(seconds: number, step: number): string {
  const timeStyle = step < 60 ? "medium" : "short";
  return new Date(seconds * 1000).toLocaleTimeString([], { timeStyle, hourCycle: "h23" });
}

/**
 * A canvas cannot use a CSS variable, so the variable is resolved through an element's computed
 * style.
 */
function resolveColour(host: HTMLElement, variable: string, opacity = 1): () => string {
  return () => {
    host.style.outlineColor = `var(--${variable})`;
    return getComputedStyle(host).outlineColor.replace(")", `, ${opacity})`);
  };
}

function createPlotOptions(host: HTMLElement, latest: { current: Props }): uPlot.Options {
  const isBars = latest.current.shape === "bars";
  const axis = {
    stroke: resolveColour(host, "muted"),
    font: `11px ${getComputedStyle(host).fontFamily}`,
    ticks: { show: false },
    grid: { stroke: resolveColour(host, "line"), width: 1 },
  };
  const series = (outcome: string, align: -1 | 1): uPlot.Series => ({
    label: outcome,
    stroke: resolveColour(host, `${outcome}-mark`),
    fill: resolveColour(host, `${outcome}-mark`, isBars ? 1 : 0.12),
    width: isBars ? 0 : 2,
    points: { show: false },
    value: (_, value) => (value === null ? "" : formatCompact(value)),
    ...(isBars && {
      paths: uPlot.paths.bars?.({ size: [0.42, 40], align }) as uPlot.Series.PathBuilder,
    }),
  });
  return {
    width: host.clientWidth,
    height: HEIGHT,
    padding: [10, 18, 0, 0],
    cursor: { y: false, points: { show: false }, drag: { x: false, y: false } },
    scales: {
      x: { range: () => latest.current.range },
      y: { range: (_, __, max) => [0, Math.max(max * 1.1, isBars ? 4 : 1)] },
    },
    axes: [
      {
        ...axis,
        size: 28,
        space: 75,
        grid: { show: false },
        values: (_, times, __, ___, step) => times.map((time) => formatClockTime(time, step)),
      },
      { ...axis, size: 44, space: 32, values: (_, values) => values.map(formatCompact) },
    ],
    series: [
      {
        label: " ",
        value: (_, time) => (time === null ? "" : formatClockTime(time, isBars ? 60 : 1)),
      },
      series("finished", -1),
      series("failed", 1),
    ],
  };
}

/** Finished and failed jobs over time. */
export function Chart(props: Props) {
  const element = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot>();
  const latest = useRef(props);
  latest.current = props;

  useLayoutEffect(() => {
    const host = element.current as HTMLDivElement;
    const instance = new uPlot(createPlotOptions(host, latest), [[], [], []], host);
    const resizes = new ResizeObserver(() =>
      instance.setSize({ width: host.clientWidth, height: HEIGHT }),
    );
    resizes.observe(host);
    const unsubscribe = theme.subscribe(() => instance.redraw());
    plot.current = instance;
    return () => {
      unsubscribe();
      resizes.disconnect();
      instance.destroy();
    };
  }, []);

  useEffect(() => {
    const column = (index: 0 | 1 | 2) => props.points.map((point) => point[index]);
    plot.current?.setData([column(0), column(1), column(2)]);
  });

  return <div ref={element} class="chart" role="img" aria-label={props.label} />;
}
