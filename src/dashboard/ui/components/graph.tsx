import { useLayoutEffect, useRef } from "preact/hooks";
import type { Responses } from "../api.js";
import { formatCount } from "../format.js";
import { linkTo } from "../route.js";

const NODE = { width: 164, height: 46 };
const STEP = { x: 224, y: 56 };

type Family = Responses["job"]["family"];

/** Positions the jobs: one column for each generation, centred on the tallest. */
function layOut({ columns }: Family) {
  const countRows = ({ jobs, more }: Family["columns"][number]) =>
    jobs.length + (more > 0 ? 0.5 : 0);
  const rows = Math.max(...columns.map(countRows));
  const placed = columns.map((column, index) => {
    const left = index * STEP.x;
    const top = ((rows - countRows(column)) * STEP.y) / 2;
    return {
      nodes: column.jobs.map((job, row) => ({ ...job, left, top: top + row * STEP.y })),
      overflow: { left, top: top + column.jobs.length * STEP.y, more: column.more },
    };
  });
  return {
    nodes: placed.flatMap(({ nodes }) => nodes),
    overflows: placed.map(({ overflow }) => overflow).filter(({ more }) => more > 0),
    width: (columns.length - 1) * STEP.x + NODE.width,
    height: (rows - 1) * STEP.y + NODE.height,
  };
}

/** The dependency graph of a job, with its parents on the left and its children on the right. */
export function Graph({ id, family }: { id: string; family: Family }) {
  const frame = useRef<HTMLDivElement>(null);
  const { nodes, overflows, width, height } = layOut(family);
  const byId = new Map(nodes.map((node) => [node.id, node]));
  const middle = (byId.get(id)?.left ?? 0) + NODE.width / 2;
  useLayoutEffect(() => {
    frame.current?.scrollTo({ left: middle - frame.current.clientWidth / 2 });
  }, [middle]);

  const curves = family.edges.flatMap(({ from, to }) => {
    const [parent, child] = [byId.get(from), byId.get(to)];
    if (!parent || !child) return [];
    const [x1, y1] = [parent.left + NODE.width, parent.top + NODE.height / 2];
    const [x2, y2] = [child.left, child.top + NODE.height / 2];
    const path = `M${x1} ${y1}C${x1 + 34} ${y1} ${x2 - 40} ${y2} ${x2 - 6} ${y2}h5m-5 -4l5 4l-5 4`;
    return <path key={`${from} ${to}`} d={path} />;
  });
  return (
    <div class="graph" ref={frame}>
      <div style={{ width, height }}>
        <svg width={width} height={height} aria-hidden="true">
          {curves}
        </svg>
        {nodes.map((node) => (
          <a
            key={node.id}
            class={`node ${node.state}`}
            href={linkTo("job", { id: node.id })}
            aria-current={node.id === id ? "page" : undefined}
            style={{ ...NODE, left: node.left, top: node.top }}
          >
            <b>{node.task}</b>
            <small>
              #{node.id} · {node.state}
            </small>
          </a>
        ))}
        {overflows.map(({ left, top, more }) => (
          <small key={left} class="rest" style={{ left, top, width: NODE.width }}>
            and {formatCount(more)} more
          </small>
        ))}
      </div>
    </div>
  );
}
