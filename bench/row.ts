/** What one side measured in one run, by the name of the figure. */
export type Sample = Readonly<Record<string, number>>;

/** All that a side is told. It crosses a process boundary, so it holds only JSON. */
export interface Setting {
  readonly isTiny: boolean;
  readonly warmUpMs: number;
  readonly measureMs: number;
  /** An empty folder on the checkout's disk, which is removed afterwards. */
  readonly dataDir: string;
  /** Names what the row's `prepare` has made on a server. */
  readonly fixture: string;
}

/** Does the work once, in a process of its own, and throws if the result is wrong. */
export type Side = (setting: Setting) => Promise<Sample>;

export type Target = { readonly atLeast: number } | { readonly atMost: number };

/** One line of the report. */
export interface Figure {
  /** Its name in a `Sample`. */
  readonly name: string;
  readonly work: string;
  readonly unit: string;
  /** What it is compared with. Without one, the target is for the figure itself and not for a ratio. */
  readonly yardstick?: string;
  readonly target?: Target;
}

export interface Row {
  readonly name: string;
  readonly figures: readonly Figure[];
  readonly millrace: Side;
  readonly yardstick?: Side;
  /** The environment variables without which it is not run. */
  readonly needs?: readonly string[];
  /** For a figure that is slow to take and does not vary. */
  readonly runsOnce?: true;
  /** It takes many minutes, so it runs only when it is named, or at a tiny size. */
  readonly isLong?: true;
  /** Further flags for Node. */
  readonly flags?: readonly string[];
  /** Makes what all of its runs share, and gives the function that removes it. */
  readonly prepare?: (fixture: string, isTiny: boolean) => Promise<() => Promise<void>>;
}
