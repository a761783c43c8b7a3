import { ACTIONS } from '../actions/registry.js';
import { TRIGGERS } from '../triggers/registry.js';

export const VOCABULARY = { triggers: TRIGGERS, actions: ACTIONS } as const;
