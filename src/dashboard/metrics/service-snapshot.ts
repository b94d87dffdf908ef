import {
  liveTrees,
  type Ref,
  registeredNames,
  type Service,
  type TreeNode,
  whereis,
} from "../../actor/index.js";

/** The label of a service without a name. Its id would make a new series for every short-lived pool. */
export const UNNAMED = "unnamed";

/** This process's services at the time of one scrape. All metrics share it, because building trees is costly. */
export interface ServiceSnapshot {
  /** The trees of the services that are not part of another. */
  roots: TreeNode[];
  /** Every service that has a name or is a root, with the name to use as its label. */
  services: Array<{ name: string; tree: TreeNode }>;
}

/** Builds the trees of this process's live services. */
export function snapshotServices(): ServiceSnapshot {
  const roots = liveTrees();
  const rootsById = new Map(roots.map((tree) => [tree.id, tree]));
  const named = registeredNames().flatMap((name) => {
    // Inside its owner's tree a service appears under its child id, so it cannot be found by name there.
    const tree = rootsById.get(name) ?? whereis<Ref & Partial<Service>>(name)?.tree?.();
    return tree ? { name, tree } : [];
  });
  const unnamed = roots.flatMap((tree) => (whereis(tree.id) ? [] : { name: UNNAMED, tree }));
  return { roots, services: [...named, ...unnamed] };
}
