import type { Action } from './action.js';
import { copy } from './copy.js';
import { download } from './download.js';
import { exec } from './exec/exec.js';
import { compress } from './making/compress.js';
import { extract } from './making/extract.js';
import { list } from './making/list.js';
import { decrypt, encrypt } from './making/pgp.js';
import { move } from './move.js';
import { notify } from './notify/notify.js';
import { publish } from './publish/publish.js';
import { quote } from './quote.js';
import { script } from './script.js';
import { sync } from './sync.js';
import { chmod } from './upkeep/chmod.js';
import { deleteAction } from './upkeep/delete.js';
import { mkdir } from './upkeep/mkdir.js';
import { prune } from './upkeep/prune.js';
import { rename } from './upkeep/rename.js';
import { upload } from './upload.js';

export const ACTIONS: readonly Action[] = [
  upload,
  download,
  copy,
  move,
  sync,
  publish,
  compress,
  extract,
  encrypt,
  decrypt,
  list,
  deleteAction,
  rename,
  mkdir,
  chmod,
  prune,
  exec,
  quote,
  script,
  notify,
];
