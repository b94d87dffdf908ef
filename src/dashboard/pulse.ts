import { liveTrees, type TreeNode } from "../actor/index.js";
import type { AnyQueue } from "../queue/index.js";

/** The most children of one process that are sent. A pool may have thousands of workers. */
const MOST_CHILDREN = 200;

/** A `TreeNode` with no more children than a page can show. */
export interface Branch extends Omit<TreeNode, "children"> {
  children: Branch[];
  /** How many children were left out. */
  more: number;
}

function branchOf(node: TreeNode): Branch {
  const children = node.children.slice(0, MOST_CHILDREN).map(branchOf);
  return { ...node, children, more: node.children.length - children.length };
}

/** This process, and what runs in it. */
export function processNow() {
  const root = { id: "", kind: "", state: "", counts: {}, children: liveTrees() };
  const { children, more } = branchOf(root);
  return {
    pid: process.pid,
    uptime: process.uptime() * 1000,
    memory: process.memoryUsage.rss(),
    children,
    more,
  };
}

/** What every page shows of a queue. */
export async function pulseOf(queue: AnyQueue) {
  const [stats, history, health] = await Promise.all([
    queue.stats(),
    queue.history(),
    queue.health(),
  ]);
  return { stats, history, problems: health.problems };
}
