// Works out the run that retries a finished one, or sends its files again.
import type { Action } from '../actions/action.js';
import { describePlace, placeKey } from '../engine/place.js';
import { TowlineError } from '../errors/error.js';
import type { Rule, Step } from '../rules/rule.js';
import type { SiteBook } from '../rules/site-book.js';
import { workFolderOf } from '../store/folder.js';
import type { RunEvent, StoredFile } from '../store/records.js';
import type { Remains } from '../store/run-repeats.js';
import { restoredFile, type Position } from './position.js';
import type { Offer } from './offer.js';
import { isWorkFile } from './step.js';

export interface EarlierRun extends Remains {
  readonly id: string;
  readonly event: RunEvent;
  /** The rule as it is now, and whether the run had that version. */
  readonly rule: Rule;
  readonly isSameRule: boolean;
  readonly sites: SiteBook;
  readonly dataFolder: string;
}

/** Follows files to where `after` or `failed` has moved them. */
class Whereabouts {
  private readonly moves = new Map<string, StoredFile>();
  private readonly keys = new Map<string, string>();

  constructor(private readonly earlier: EarlierRun) {
    for (const { step, source, file } of earlier.delivered)
      if (step === 'after') this.moves.set(source, file);
    for (const file of earlier.event.files ?? []) this.keys.set(this.key(file), this.key(this.of(file)));
  }

  describe(file: StoredFile): string {
    return describePlace(restoredFile(file, this.earlier.sites).place);
  }

  of(file: StoredFile): StoredFile {
    const moved = this.moves.get(this.describe(file));
    const origin = file.origin && [file.origin].flat().map((key) => this.keys.get(key) ?? key);
    return moved ? { ...file, site: moved.site, path: moved.path, setAside: true } : { ...file, origin };
  }

  source(source: string): string {
    const moved = this.moves.get(source);
    return moved ? this.describe(moved) : source;
  }

  private key(file: StoredFile): string {
    return placeKey(restoredFile(file, this.earlier.sites).place);
  }
}

const askedAgain = (event: RunEvent): RunEvent => ({
  ...event,
  attended: undefined,
  force: undefined,
  retries: undefined,
  asked: true,
});
const laneOf = ({ lane }: EarlierRun): Pick<Offer, 'file'> => (lane ? { file: lane } : {});

/** It starts at the step that failed, or as little before as it needs to make work files anew. */
export function retryOf(earlier: EarlierRun): Offer {
  const { id, event, rule, isSameRule, sites, dataFolder } = earlier;
  const whereabouts = new Whereabouts(earlier);
  const files = event.files?.map((file) => whereabouts.of(file));
  const checkpoint =
    isSameRule && earlier.checkpoint !== null ? (JSON.parse(earlier.checkpoint) as Position) : undefined;
  const position = checkpoint && {
    ...checkpoint,
    files: checkpoint.files?.map((file) => whereabouts.of(file)),
  };
  const ahead = new Set(isSameRule ? rule.steps.slice(position?.next ?? 0).map((step) => step.id) : []);
  const delivered = earlier.delivered
    .filter(({ step, file }) => ahead.has(step) && !isWorkFile(dataFolder, restoredFile(file, sites).place))
    .map(({ file, source, ...row }) => ({
      ...row,
      source: whereabouts.source(source),
      made: JSON.stringify(whereabouts.of(file)),
      outcome: 'unchanged' as const,
      reason: row.outcome === 'unchanged' ? row.reason : `run ${id} has sent it`,
      bytes: 0,
      duration: 0,
    }));
  const paths = event.episode
    ? [event.episode.key]
    : [
        ...(files ?? []).flatMap(({ relative, setAside }) => (setAside ? [] : relative)),
        ...(event.deleted ?? []),
      ];
  const seen =
    event.folder === undefined || event.resend ? undefined : { rule: rule.name, folder: event.folder, paths };
  const workFolder = workFolderOf(dataFolder, id);
  return {
    event: { ...askedAgain(event), files, retries: id },
    ...laneOf(earlier),
    repeat: {
      of: id,
      retry: { position: position ? JSON.stringify(position) : null, delivered, seen, workFolder },
    },
  };
}

export function sendsSingly({ action, options }: Step, actions: readonly Action[]): boolean {
  return actions.find(({ name }) => name === action)?.sendsSingly?.(options) === true;
}

/** The trigger's files through all steps again, or one file through one step. */
export function resendOf(
  earlier: EarlierRun,
  actions: readonly Action[],
  one?: { step: string; source: string },
): Offer {
  const { id, event, rule } = earlier;
  const whereabouts = new Whereabouts(earlier);
  const again = (files: readonly StoredFile[], resend: RunEvent['resend'], cause = event.cause): Offer => ({
    event: {
      ...askedAgain(event),
      cause,
      resend,
      deleted: undefined,
      files: files.map((file) => ({ ...whereabouts.of(file), pinned: false, consumed: false })),
    },
    ...laneOf(earlier),
    repeat: { of: id },
  });
  const { files = [] } = event;
  if (!one && event.resend?.step) return again(files, event.resend);
  if (!one && files.length > 0) return again(files, {});
  // Under its old time, a rule that makes its own files could overwrite that day's backup with today's.
  if (!one)
    throw refusal(
      'No trigger brought files to this run',
      'Send one of its files again, or run the rule now.',
    );

  if (!earlier.isSameRule)
    throw refusal(
      'The rule has changed since, so that step may now be another',
      'Send the whole run again, or run the rule now.',
    );
  const step = rule.steps.find((each) => each.id === one.step);
  const action = actions.find(({ name }) => name === step?.action);
  const own = files.find((file) => whereabouts.describe(file) === one.source);
  const finds = action?.findsFiles(step?.options) === true;
  if (!step || !sendsSingly(step, actions) || (!finds && !own))
    throw refusal(
      'That step cannot be repeated for one file alone',
      'Send the whole run again, or run the rule now.',
    );
  const name =
    earlier.delivered.find((row) => row.step === one.step && row.source === one.source)?.name ??
    own?.relative;
  return finds ? again(files, one, name) : again(own ? [own] : [], { step: one.step }, name);
}

function refusal(message: string, cure: string): TowlineError {
  return new TowlineError('conflict', message, { cure });
}
