import { liveTrees, type TreeNode } from "../../actor/index.js";

/** The maximum number of children sent for one node. A pool may have thousands of workers. */
const MAX_CHILDREN = 200;

/** A `TreeNode` with no more children than a page can show. */
export interface TruncatedNode extends Omit<TreeNode, "children"> {
  children: TruncatedNode[];
  /** How many children were left out. */
  more: number;
}

function truncateTree(node: TreeNode): TruncatedNode {
  const children = node.children.slice(0, MAX_CHILDREN).map(truncateTree);
  return { ...node, children, more: node.children.length - children.length };
}

/** This process's pid, uptime and memory, and the trees of its services. */
export function describeProcess() {
  const root = { id: "", kind: "", state: "", counts: {}, children: liveTrees() };
  const { children, more } = truncateTree(root);
  return {
    pid: process.pid,
    uptime: process.uptime() * 1000,
    memory: process.memoryUsage.rss(),
    children,
    more,
  };
}
