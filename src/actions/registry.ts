import type { Action } from './action.js';
import { copy } from './copy.js';
import { download } from './download.js';
import { move } from './move.js';
import { publish } from './publish/publish.js';
import { sync } from './sync.js';
import { upload } from './upload.js';

export const ACTIONS: readonly Action[] = [upload, download, copy, move, sync, publish];
