import { randomBytes } from 'node:crypto';
import type { StepContext } from '../../actions/action.js';
import { UNTRACKED_DELIVERIES } from '../../deliveries/step-deliveries.js';
import type { EngineClient } from '../../engine/engine.js';
import { localPlace } from '../../engine/place.js';
import type { SiteRegistry } from '../../rules/sites/site-registry.js';
import type { Instance } from '../instance.js';

const noop = (): Promise<undefined> => Promise.resolve(undefined);

/** Creates the context for running one action outside any rule. No run history or deliveries are recorded. */
export function createStandaloneStepContext(
  instance: Instance,
  engine: EngineClient,
  sites: SiteRegistry,
): StepContext {
  return {
    run: Date.now().toString(36) + randomBytes(3).toString('hex').slice(1),
    requestedAt: Date.now(),
    engine,
    sites,
    dryRun: false,
    scope: { variables: { run: { id: 'one-off', time: new Date(), attempt: 1, trigger: 'manual' } } },
    files: [],
    dataFolder: instance.dataFolder,
    documents: instance.documents,
    workFolder: localPlace('.'),
    deliveries: UNTRACKED_DELIVERIES,
    syncBaselines: instance.syncBaselines,
    sharedState: { get: noop, update: noop },
    activity: { rules: () => [], store: noop },
    approves: () => false,
    passesCondition: () => true,
    describe: () => undefined,
    provide: () => undefined,
    resumeAfter: () => undefined,
    emptyFolders: [],
    handOnEmptyFolders: () => undefined,
    deliveryId: () => crypto.randomUUID(),
    recordWrite: noop,
    report: noop,
  };
}
