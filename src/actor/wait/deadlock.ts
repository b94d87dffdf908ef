// Finds cycles of waits, such as an actor that awaits its own supervisor's stop. A job that waits
// for a key is checked separately, in pool/limits/key-deadlock.ts.
import {
  afterRealTime,
  JobwardenError,
  List,
  type ListHandle,
  nextTurn,
  realNow,
} from "../../base/index.js";
import { findAwaitChain, watchPromise } from "./await-chain.js";

/** A user's function that is running: an actor's body, a handler, or a callback that a service awaits. */
export interface Blocker {
  /** Settles when it returns. Undefined for an Effect, whose fiber no promise chain leads to. */
  readonly returned: Promise<unknown> | undefined;
  /**
   * For an actor, whether it has been seen to receive in one branch while another waits. Undefined for
   * other code, which has to return, and so is held up by a wait in any branch.
   */
  readonly receivesWhileWaiting?: boolean;
  /**
   * True for a callback. A callback is not a caller, so its waits cannot be identified: any wait
   * that it blocks may be its own.
   */
  readonly isCallback?: boolean;
}

/** A wait that could be part of a deadlock. */
export interface CheckedWait {
  /** The call that waits, for the error's message. */
  readonly where: string;
  readonly caller: Blocker | undefined;
  /** The `resolve` function of the wait's promise. Undefined once the wait has ended. */
  readonly onValue: ((value: never) => void) | undefined;
  /** The running functions that must all continue before this wait can end. */
  blockers(): Iterable<Blocker>;
  reject(error: unknown, urgent: boolean): void;
}

/**
 * After a check, the next one waits this many times as long as it took. That bounds the share of
 * the CPU.
 */
const PAUSE_FACTOR = 50;
/** A cycle whose waits are not all awaited yet is checked again after this many milliseconds. */
const RECHECK_AFTER = 100;
/**
 * If another branch of the code could still break a cycle, it gets this many milliseconds to do so.
 */
const BRANCH_GRACE = 500;

/**
 * Caps the pause, so that a check which was slow only because the process was suspended does not
 * delay the next for long.
 */
const maxPause = (count: number) => 20 + count / 20;

const waits = new List<CheckedWait>();
const suspectedSince = new WeakMap<CheckedWait, number>();
let isScheduled = false;
let willRecheck = false;
let pausedUntil = 0;

/** Includes a wait in deadlock checks until the handle is removed. */
export function checkWait(wait: CheckedWait): ListHandle {
  checkForDeadlock();
  return waits.push(wait);
}

/** Schedules a check. Call it when an existing wait has a new blocker. */
export function checkForDeadlock(): void {
  if (isScheduled) return;
  isScheduled = true;
  const pause = pausedUntil - realNow();
  if (pause > 1) afterRealTime(pause, check);
  else nextTurn(check);
}

function recheckLater(): void {
  if (willRecheck) return;
  willRecheck = true;
  afterRealTime(RECHECK_AFTER, () => {
    willRecheck = false;
    checkForDeadlock();
  });
}

type Node = CheckedWait | Blocker;

/** Edges lead from a wait to its blockers, and from a blocker to the waits that it has begun. */
type Graph = Map<Node, Node[]>;

const isWait = (node: Node): node is CheckedWait => "blockers" in node;

function addEdge(graph: Graph, from: Node, to: Node): void {
  const edges = graph.get(from);
  if (edges) edges.push(to);
  else graph.set(from, [to]);
}

function buildGraph(): Graph {
  const graph: Graph = new Map();
  for (const wait of waits.toArray()) {
    for (const blocker of wait.blockers()) {
      addEdge(graph, wait, blocker);
      if (blocker.isCallback) addEdge(graph, blocker, wait);
    }
    if (wait.caller && graph.has(wait)) addEdge(graph, wait.caller, wait);
  }
  return graph;
}

/** Removes every node from which no cycle can be reached. */
function keepCycles(graph: Graph): void {
  const reversed: Graph = new Map();
  const edgesLeft = new Map<Node, number>();
  for (const [from, edges] of graph) {
    edgesLeft.set(from, edges.length);
    for (const to of edges) addEdge(reversed, to, from);
  }
  const deadEnds = [...new Set([...graph.keys(), ...reversed.keys()])].filter(
    (node) => !edgesLeft.get(node),
  );
  for (const node of deadEnds) {
    graph.delete(node);
    for (const from of reversed.get(node) ?? []) {
      const left = (edgesLeft.get(from) ?? 0) - 1;
      edgesLeft.set(from, left);
      if (left === 0) deadEnds.push(from);
    }
  }
}

/** Whether `blocker` really cannot go on until `wait` ends. It may have begun the wait and not awaited it. */
async function isBlockedOn(blocker: Blocker, wait: CheckedWait): Promise<boolean> {
  if (!wait.onValue) return false;
  if (blocker.returned) {
    watchPromise(blocker.returned);
    const chain = await findAwaitChain(wait.onValue);
    if (!chain.leadsTo(blocker.returned)) return false;
    if (!chain.hasBranches || blocker.receivesWhileWaiting === undefined) return true;
  }
  if (blocker.receivesWhileWaiting) return false;
  const since = suspectedSince.get(wait) ?? realNow();
  suspectedSince.set(wait, since);
  return realNow() - since >= BRANCH_GRACE;
}

/** Rejects one wait of each cycle in a graph that has no dead ends. */
function breakCycles(graph: Graph): void {
  const visited = new Set<Node>();
  // From the newest wait, which is the one that closed the cycle.
  for (const start of waits.toArray().reverse()) {
    const path: Node[] = [];
    let node: Node | undefined = graph.has(start) ? start : undefined;
    for (; node && !visited.has(node); node = graph.get(node)?.find((to) => graph.has(to))) {
      visited.add(node);
      path.push(node);
    }
    if (!node || !path.includes(node)) continue;
    const cycle = path.slice(path.indexOf(node)).filter(isWait);
    const [wait] = cycle;
    if (!wait || cycle.some(({ onValue }) => !onValue)) continue;
    const reason =
      cycle.length === 1
        ? "it needs the job or actor that awaits it to go on"
        : `it is one of ${cycle.length} waits that need each other to end`;
    wait.reject(new JobwardenError("DEADLOCK", `${wait.where} can never end: ${reason}`), true);
  }
}

async function check(): Promise<void> {
  isScheduled = false;
  const began = realNow();
  const graph = buildGraph();
  keepCycles(graph);
  if (graph.size > 0) {
    recheckLater();
    // All are probed in one go, so that no user's code runs between two probes.
    const probes = [...graph].map(async ([node, edges]) => {
      if (isWait(node)) return;
      const own = edges.filter(isWait).filter((wait) => graph.has(wait));
      const answers = await Promise.all(own.map((wait) => isBlockedOn(node, wait)));
      const awaited = own.filter((_, index) => answers[index]);
      graph.set(node, awaited);
    });
    await Promise.all(probes);
    keepCycles(graph);
    breakCycles(graph);
  }
  pausedUntil = realNow() + Math.min((realNow() - began) * PAUSE_FACTOR, maxPause(waits.size));
}
