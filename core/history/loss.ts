/** What a store or a log has lost. Whoever finds the same loss gives it the same `name`, so it is recorded once. */
export interface Loss {
  readonly name: string;
  readonly message: string;
  readonly provider?: string;
  readonly partition?: number;
  readonly offset?: number;
}
