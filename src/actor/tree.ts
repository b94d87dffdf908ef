/** A snapshot of one process and those under it. Printing it draws the tree. */
export interface TreeNode {
  /** The child's id under its supervisor; otherwise the process's name or id. */
  id: string;
  /** `"supervisor"`, `"actor"`, `"pool"`, `"worker"` and so on. */
  kind: string;
  /** `"running"`, `"restarting"`, `"stopped"`, `"idle"` and so on. */
  state: string;
  /** Figures that suit its kind, such as `restarts` or `waiting`. */
  counts: Record<string, number>;
  children: TreeNode[];
}

function draw({ id, kind, state, counts, children }: TreeNode): string[] {
  const figures = Object.entries(counts).map(([name, count]) => `, ${name} ${count}`);
  const lines = [`${id} (${kind}, ${state}${figures.join("")})`];
  for (const child of children) {
    const [branch, trunk] = child === children.at(-1) ? ["└─ ", "   "] : ["├─ ", "│  "];
    for (const [row, line] of draw(child).entries()) lines.push((row ? trunk : branch) + line);
  }
  return lines;
}

/** Makes a node draw itself in `console.log` and in a template string. */
export function printable(node: TreeNode): TreeNode {
  const drawn = { value: () => draw(node).join("\n") };
  return Object.defineProperties(node, {
    toString: drawn,
    [Symbol.for("nodejs.util.inspect.custom")]: drawn,
  });
}
