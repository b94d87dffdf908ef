/** The upper bounds of every histogram, in seconds. */
const BOUNDS = [0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 60, 300, 1800, 7200];

/** Without a limit, label values that contain ids would make a metric grow forever. */
const MAX_SERIES = 1000;

/** The values of a metric's labels, in the order of their names. */
type Labels = readonly string[];

const ESCAPES: Record<string, string> = { "\\": "\\\\", '"': '\\"', "\n": "\\n" };

const quoted = (value: string) => `"${value.replace(/[\\"\n]/g, (found) => ESCAPES[found] ?? "")}"`;

/**
 * Series are kept in a trie of label values, so that recording a job does not have to build a key
 * string.
 */
interface TrieNode<Series> {
  next: Map<string, TrieNode<Series>>;
  series?: Series;
}

/**
 * One metric, with a series for each combination of label values. `Series` is what one series holds.
 */
abstract class Metric<Series> {
  readonly #name: string;
  readonly #help: string;
  readonly #labelNames: Labels;
  readonly #root: TrieNode<Series> = { next: new Map() };
  readonly #allSeries: Array<[Labels, Series]> = [];

  constructor(name: string, help: string, labelNames: Labels = []) {
    this.#name = `jobwarden_${name}`;
    this.#help = help;
    this.#labelNames = labelNames;
  }

  protected abstract readonly type: string;
  protected readonly maxSeries: number = MAX_SERIES;
  protected abstract createSeries(): Series;
  protected abstract samples(series: Series): Array<[suffix: string, value: number, le?: string]>;

  /** The metric in Prometheus's text format, or an empty string if it has no series. */
  toString(): string {
    if (this.#allSeries.length === 0) return "";
    const lines = [`# HELP ${this.#name} ${this.#help}`, `# TYPE ${this.#name} ${this.type}`];
    for (const [labels, series] of this.#allSeries) {
      const pairs = labels.map((value, index) => `${this.#labelNames[index]}=${quoted(value)}`);
      for (const [suffix, value, le] of this.samples(series)) {
        const all = (le ? [...pairs, `le="${le}"`] : pairs).join(",");
        lines.push(`${this.#name}${suffix}${all && `{${all}}`} ${value}`);
      }
    }
    return `${lines.join("\n")}\n`;
  }

  protected get size(): number {
    return this.#allSeries.length;
  }

  /** Whether any series begins with these labels. */
  protected has(labels: Labels): boolean {
    return this.#find(labels) !== undefined;
  }

  /**
   * Finds or creates a series. Past the series limit, new label values share one `(other)` series.
   */
  protected getSeries(labels: Labels): Series {
    const node = this.#find(labels);
    if (node?.series) return node.series;
    if (this.#allSeries.length < this.maxSeries) return this.#create(labels);
    return this.#create(
      labels.map((label, at) => (this.#labelNames[at] === "outcome" ? label : "(other)")),
    );
  }

  #find(labels: Labels): TrieNode<Series> | undefined {
    let node: TrieNode<Series> | undefined = this.#root;
    for (const label of labels) node = node?.next.get(label);
    return node;
  }

  #create(labels: Labels): Series {
    let node = this.#root;
    for (const label of labels) {
      const next = node.next.get(label) ?? { next: new Map() };
      node.next.set(label, next);
      node = next;
    }
    if (!node.series) {
      node.series = this.createSeries();
      this.#allSeries.push([labels, node.series]);
    }
    return node.series;
  }
}

/** A value that only increases. */
export class Counter extends Metric<{ value: number }> {
  protected readonly type: string = "counter";

  add(labels: Labels, amount = 1): this {
    this.getSeries(labels).value += amount;
    return this;
  }

  /**
   * Adds a series at 0, because `increase()` would otherwise miss its first count. Stops at half
   * the series limit, to leave room for series with real counts.
   */
  declare(labels: Labels): void {
    if (this.size < this.maxSeries / 2) this.add(labels, 0);
  }

  protected createSeries() {
    return { value: 0 };
  }

  protected samples({ value }: { value: number }): Array<[string, number]> {
    return [["", value]];
  }
}

/** A counter whose last label is an outcome. */
export class OutcomeCounter extends Counter {
  protected override readonly maxSeries: number;
  readonly #outcomes: readonly string[];

  constructor(name: string, help: string, labelNames: Labels, outcomes: readonly string[]) {
    super(name, help, [...labelNames, "outcome"]);
    this.#outcomes = outcomes;
    this.maxSeries = MAX_SERIES * outcomes.length;
  }

  /** Gives these labels a series for each outcome, unless they have them. */
  override declare(labels: Labels): void {
    if (this.has(labels)) return;
    for (const outcome of this.#outcomes) this.add([...labels, outcome], 0);
  }

  count(labels: Labels, outcome: string): void {
    this.declare(labels);
    this.add([...labels, outcome]);
  }
}

/** A current value. A gauge is created for each scrape, so it needs no limit on its series. */
export class Gauge extends Counter {
  protected override readonly type = "gauge";
  protected override readonly maxSeries = Number.POSITIVE_INFINITY;
}

interface Buckets {
  /**
   * The observations in each bucket, not cumulative. The last bucket is for those above every
   * bound.
   */
  counts: number[];
  sum: number;
}

/** A distribution of durations. */
export class Histogram extends Metric<Buckets> {
  protected readonly type = "histogram";

  observe(labels: Labels, ms: number): void {
    const seconds = Math.max(ms, 0) / 1000;
    const series = this.getSeries(labels);
    let bucket = 0;
    while (seconds > (BOUNDS[bucket] ?? seconds)) bucket++;
    series.counts[bucket] = (series.counts[bucket] ?? 0) + 1;
    series.sum += seconds;
  }

  protected createSeries(): Buckets {
    return { counts: new Array(BOUNDS.length + 1).fill(0), sum: 0 };
  }

  protected samples({ counts, sum }: Buckets): Array<[string, number, string?]> {
    let total = 0;
    const buckets = counts.map((count, index): [string, number, string] => {
      total += count;
      return ["_bucket", total, String(BOUNDS[index] ?? "+Inf")];
    });
    return [...buckets, ["_sum", sum], ["_count", total]];
  }
}
