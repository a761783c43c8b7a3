export interface RetryPolicy {
  /** Tries in all, the first included. */
  readonly attempts: number;
  readonly delay: number;
  readonly maxDelay: number;
}

/** How long to wait after the given number of failures, or undefined when the tries are used up. */
export function retryDelay(policy: RetryPolicy, failures: number): number | undefined {
  if (failures >= policy.attempts) return undefined;
  return Math.min(policy.delay * 2 ** Math.min(failures - 1, 40), Math.max(policy.maxDelay, policy.delay));
}
