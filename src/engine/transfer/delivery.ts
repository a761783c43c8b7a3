import { classified, hasCode, TowlineError } from '../../errors/error.js';
import { awaitedLater } from '../../time/turns.js';
import type { Throttle } from '../bandwidth.js';
import type { Folders } from '../folders.js';
import { describePlace, isLocal, parentOf, placeKey, type Entry, type Place } from '../place.js';
import type { Access } from '../pools/access.js';
import type { Session } from '../protocols/session.js';
import type { Transfer } from '../queue.js';
import { Copy, LARGE_FILE, SPLIT_FROM } from './copy.js';
import { chooseDestination, refuseSelfCopy, type Destination } from './destination.js';
import { hasLanded, land } from './landing.js';
import {
  discardPartial,
  isInPlace,
  newPartialId,
  partialPath,
  removeIfThere,
  versionOf,
} from './partials.js';
import type { PartialFile, PartialJournal } from './partials.js';
import { merged, rolledBack, totalLength, type Range } from './ranges.js';
import {
  isSameVersion,
  mayReplace,
  type Recorder,
  type TransferRequest,
  type TransferResult,
} from './request.js';

/** How long clearing up after a failure may take. What is left stays in the journal. */
const TIDY_MS = 3000;

export interface DeliveryTools {
  readonly journal: PartialJournal;
  readonly folders: Folders;
  readonly throttles: readonly Throttle[];
  readonly reserve: (place: Place) => boolean;
}

/** Takes one file to its destination, through as many tries as it needs. */
export class Delivery {
  private partial: PartialFile | undefined;
  private inherited: PartialFile | undefined;
  private tries = 0;
  private sent = 0;
  private resumedAt = 0;
  private folderRechecked = false;
  private arrived: TransferResult | undefined;

  constructor(
    private readonly request: TransferRequest,
    private readonly transfer: Transfer,
    private readonly tools: DeliveryTools,
  ) {}

  /** The journal knows of the file until `record` has noted its arrival, so that no crash sends it twice. */
  async run(base: Access, record?: Recorder): Promise<TransferResult> {
    const result = await this.persevere(base);
    await record?.(result);
    if (this.partial?.verified) await this.forget();
    return result;
  }

  private async persevere(base: Access): Promise<TransferResult> {
    const { request, transfer } = this;
    const { source, target } = request;
    const sites = [source.site, target.site];
    const splits =
      (request.entry.size ?? 0) >= SPLIT_FROM && sites.every((site) => base.abilities(site).ranges);
    if (splits && !request.dryRun) for (const site of sites) base.warm(site);
    if (!request.dryRun) this.partial = this.inherited = await this.tools.journal.take(placeKey(target));
    try {
      return await transfer.drive((signal) => {
        const access = base.under(signal, transfer.priority);
        return access.retrying(
          (isLocal(target) ? source : target).site,
          () => this.attempt(access),
          () => this.resumedAt,
        );
      });
    } catch (thrown) {
      const error = classified(thrown);
      const partialName = this.partial?.path;
      await this.tidy(base, error);
      throw partialName
        ? error.reworded(error.message.replace(`write ${partialName}`, `write ${describePlace(target)}`))
        : error;
    }
  }

  private async attempt(access: Access): Promise<TransferResult> {
    const { request } = this;
    try {
      this.arrived ??= await this.deliver(access);
    } catch (error) {
      if (hasCode(error, 'verify-failed', 'source-changed')) await this.discard(access);
      if (!request.pinned || !hasCode(error, 'source-changed')) throw error;
      return this.result('deferred', 'it changed while it was being sent');
    }
    if (!request.move || this.arrived.outcome !== 'copied') return this.arrived;
    if (!request.dryRun) await this.removeSource(access, this.arrived);
    return { ...this.arrived, outcome: 'moved' };
  }

  private async deliver(access: Access): Promise<TransferResult> {
    const { request, tools } = this;
    const entry = await this.lookAtSource(access);
    if (!entry || (request.pinned && !isSameVersion(request.entry, entry))) {
      await this.discard(access);
      if (request.pinned)
        return this.result('deferred', entry ? 'it has changed since it was seen' : 'it is no longer there');
      throw new TowlineError('not-found', `Cannot read ${describePlace(request.source)}: it does not exist`);
    }
    const landed = await this.landedBefore(access, entry);
    if (landed) return this.result('copied', 'it had arrived before the interruption', landed, entry);

    // Our own half-written file must not be taken for one that `overwrite` protects.
    const unfinished =
      this.partial && isInPlace(this.partial)
        ? { site: request.target.site, path: this.partial.target }
        : undefined;
    const destination: Destination = unfinished
      ? { place: unfinished, verdict: 'overwrite', reason: 'an earlier try was cut off' }
      : await chooseDestination(access, request, entry, tools.reserve);
    const { verdict, reason, place } = destination;
    if (!mayReplace(request, destination.existing)) {
      await this.discard(access);
      return this.result('deferred', 'the destination has changed since it was seen', place, entry);
    }
    if (verdict === 'same' || verdict === 'skip') {
      await this.discard(access);
      return this.result(verdict === 'same' ? 'unchanged' : 'kept', reason, place, entry);
    }
    if (request.dryRun) return this.result('copied', reason, place, entry);
    return this.inFolder(access, destination, () => this.put(access, entry, destination));
  }

  private async lookAtSource(access: Access): Promise<Entry | undefined> {
    const { source, entry, pinned, dryRun } = this.request;
    const vague = entry.precision > 1000 || entry.modified === undefined || entry.size === undefined;
    const stale = this.tries++ > 0 || (pinned === true && !dryRun);
    if (entry.type === 'link' || (!vague && !stale)) return entry;
    // In a dry run, a file that an earlier step would have made is not there.
    return (await access.stat(source)) ?? (dryRun ? entry : undefined);
  }

  private async landedBefore(access: Access, entry: Entry): Promise<Place | undefined> {
    const { partial } = this;
    if (!partial?.verified || partial.source !== this.sourceVersion(entry)) return undefined;
    const { site } = this.request.target;
    if (
      !(await access.use(site, 'query', (session) => hasLanded(session, partial, entry.size, access.caller)))
    )
      return undefined;
    return { site, path: partial.target };
  }

  /** Makes the folder first. A drop box may hide a folder that exists, so only a failed write makes that an error. */
  private async inFolder<T>(
    access: Access,
    { place, existing }: Destination,
    write: () => Promise<T>,
  ): Promise<T> {
    const { folders } = this.tools;
    let folderError: TowlineError | undefined;
    try {
      if (!existing) await folders.ensure(access, parentOf(place));
    } catch (error) {
      if (!hasCode(error, 'permission-denied', 'refused', 'listing-incomplete')) throw error;
      folderError = classified(error);
    }
    try {
      return await write();
    } catch (error) {
      if (!hasCode(error, 'not-found', 'permission-denied', 'refused')) throw error;
      if (folderError || this.folderRechecked) throw folderError ?? error;
      // Servers' words do not say whether the source or the folder has gone, so look at both once more.
      this.folderRechecked = true;
      folders.forgetAll();
      throw new TowlineError('fallback', `${classified(error).message}. Looking again`);
    }
  }

  private async put(access: Access, entry: Entry, destination: Destination): Promise<TransferResult> {
    const { request, tools } = this;
    const { place, reason, verdict } = destination;
    const inPlace =
      verdict === 'resume' ||
      this.partial?.path === place.path ||
      !place.site.atomic ||
      !tools.folders.allowsRename(parentOf(place));
    if (inPlace || request.move || request.consumed)
      await refuseSelfCopy(access, request.source, entry, destination);
    if (request.move && (await this.renamedOnSite(access, place)))
      return this.result('moved', reason, place, entry);
    if (inPlace && (place.site.atomic || verdict === 'resume')) {
      const why = verdict === 'resume' ? '`overwrite` says resume' : 'the server cannot rename there';
      access.caller.warn(
        `Files in ${describePlace(parentOf(place))} are written under their final names, so others may see them half-written: ${why}.`,
      );
    }

    const done = await this.prepare(access, entry, destination, inPlace);
    const partial = this.partial as PartialFile;
    const noted = awaitedLater(tools.journal.save(partial));
    const finish = (to: Session): Promise<void> => this.finish(access, to, partial, destination);
    if (entry.type === 'link') await noted.then(() => this.copyLink(access, partial, finish));
    else {
      // Replacing a file must not open it to more readers than before.
      const mode =
        request.mode ??
        destination.existing?.mode ??
        (isLocal(request.source) && isLocal(place) ? entry.mode : undefined);
      const onSent = (bytes: number): void => void (this.sent += bytes);
      await new Copy(access, {
        ...tools,
        request,
        entry,
        partial,
        done,
        mode,
        noted,
        transfer: this.transfer,
        onSent,
      }).run(finish);
    }
    if (inPlace) await this.forget();
    return this.result('copied', reason, place, entry);
  }

  /** Settles on the partial file to use, and gives the ranges of it that can stay. */
  private async prepare(
    access: Access,
    entry: Entry,
    { place, existing, verdict }: Destination,
    inPlace: boolean,
  ): Promise<Range[]> {
    const { source, target, text } = this.request;
    const [from, to] = [access.abilities(source.site), access.abilities(target.site)];
    const identifiable =
      entry.version !== undefined || (entry.modified !== undefined && entry.precision <= 1000);
    const resumable =
      !inPlace &&
      !text &&
      identifiable &&
      from.readOffset &&
      to.writeOffset &&
      (entry.size ?? 0) >= LARGE_FILE;
    const earlier = this.partial;
    if (
      resumable &&
      earlier?.resumable &&
      earlier.source === this.sourceVersion(entry) &&
      earlier.target === place.path
    ) {
      const size = (await access.stat({ site: place.site, path: earlier.path }))?.size ?? 0;
      const stored = earlier.done ?? [[0, size]];
      // A file that is shorter than we left it, or longer than its source, has been in other hands.
      const intact = size >= (stored.at(-1)?.[1] ?? 0) && size <= (entry.size ?? 0);
      const done = intact
        ? rolledBack(merged(stored), (isLocal(target) ? source : target).site.rollback)
        : [];
      earlier.verified = false;
      this.resumedAt = totalLength(done);
      return done;
    }
    if (earlier && isInPlace(earlier) && inPlace) return [];
    await this.discard(access);
    this.sent = 0;
    const id = newPartialId();
    this.partial = {
      id,
      key: placeKey(target),
      site: target.site.id,
      path: inPlace ? place.path : partialPath(place.path, id),
      target: place.path,
      source: this.sourceVersion(entry),
      replaces: existing && versionOf(existing),
      resumable,
      done: resumable && to.ranges ? [] : undefined,
    };
    return verdict === 'resume' ? [[0, existing?.size ?? 0]] : [];
  }

  private async finish(
    access: Access,
    to: Session,
    partial: PartialFile,
    { place, existing }: Destination,
  ): Promise<void> {
    const { request, tools } = this;
    if (isInPlace(partial)) return;
    const protectsFiles = request.overwrite !== 'changed' && request.overwrite !== 'always';
    const looksAgain = (protectsFiles && !existing) || request.replaces !== undefined;
    const now = looksAgain ? await to.stat(place.path, access.caller) : undefined;
    if (now && (!existing || !mayReplace(request, now))) {
      throw new TowlineError(
        'fallback',
        `${describePlace(place)} changed during the transfer; deciding again`,
      );
    }
    access.caller.signal.throwIfAborted();
    partial.verified = true;
    const noted = awaitedLater(tools.journal.save(partial));
    // Sending a file again is harmless where it replaces itself, so only the others wait for the journal.
    if (protectsFiles) await noted;
    if (!(await land(to, partial, noted, access.caller))) {
      partial.verified = false;
      tools.folders.noteNoRename(parentOf(place));
      throw new TowlineError(
        'fallback',
        `Nothing can be renamed in ${describePlace(parentOf(place))}; writing in place`,
      );
    }
    if (request.move || request.consumed) await to.flushFolder?.(parentOf(place).path);
  }

  private async copyLink(
    access: Access,
    partial: PartialFile,
    finish: (to: Session) => Promise<void>,
  ): Promise<void> {
    const { source, target } = this.request;
    const pointsTo = await access.use(source.site, 'query', async (from) =>
      from.readLink?.(source.path, access.caller),
    );
    await access.use(target.site, 'small', async (to) => {
      if (pointsTo === undefined || !to.makeLink) {
        const cure =
          'Links can be kept between local folders and SFTP only. Set `links` to follow or ignore.';
        throw new TowlineError('unsupported', `Cannot keep the link ${describePlace(source)}`, { cure });
      }
      await to.makeLink(partial.path, pointsTo, access.caller);
      await finish(to);
    });
  }

  /** A move within one account is a rename, where the server allows it. */
  private async renamedOnSite(access: Access, place: Place): Promise<boolean> {
    const { source, text, mode } = this.request;
    if (text || mode !== undefined || !access.sameAccount(source.site, place.site)) return false;
    try {
      await access.use(place.site, 'query', (session) =>
        session.rename(source.path, place.path, access.caller),
      );
    } catch (error) {
      if (classified(error).retryable) throw error;
      return false;
    }
    await this.discard(access);
    return true;
  }

  private async removeSource(access: Access, { entry }: TransferResult): Promise<void> {
    const { source } = this.request;
    await access.use(source.site, 'query', async (session) => {
      const now = entry.type === 'link' ? entry : await session.stat(source.path, access.caller);
      if (now && !isSameVersion(entry, now)) {
        const message = `${describePlace(source)} changed after it was copied, so it was not deleted`;
        throw new TowlineError('source-changed', message, { retryable: false });
      }
      if (now) await removeIfThere(session, source.path, access.caller);
    });
  }

  private async discard(access: Access): Promise<void> {
    const { partial } = this;
    // A file in place is only ours to delete if we made it just now. Otherwise it stays on record, so that
    // the next try replaces it whatever `overwrite` says.
    if (!partial || (isInPlace(partial) && (partial === this.inherited || partial.replaces !== undefined)))
      return;
    try {
      await access.use(this.request.target.site, 'query', (session) =>
        discardPartial(session, partial, access.caller),
      );
    } catch (error) {
      if (!hasCode(error, 'permission-denied', 'refused', 'unsupported')) throw error;
      access.caller.warn(
        `${partial.path} could not be deleted. \`atomic: false\` on the site avoids such files.`,
      );
    }
    await this.forget();
  }

  private async forget(): Promise<void> {
    const { partial } = this;
    this.partial = undefined;
    if (partial) await this.tools.journal.forget(partial);
  }

  /** Keeps what a later try can use, and removes the rest if the server can still be reached. */
  private async tidy(base: Access, error: TowlineError): Promise<void> {
    const { partial } = this;
    if (!partial) return;
    const mayGoOn = error.retryable || error.code === 'interrupted';
    const keep = error.wholeSite || (mayGoOn && (partial.resumable || partial.verified === true));
    const work = keep
      ? this.tools.journal.save(partial)
      : this.discard(base.under(AbortSignal.timeout(TIDY_MS)));
    await work.catch((failure: unknown) => base.caller.trace(`! ${classified(failure).message}`));
  }

  private sourceVersion(entry: Entry): string {
    return `${placeKey(this.request.source)} ${versionOf(entry)}`;
  }

  private result(
    outcome: TransferResult['outcome'],
    reason: string,
    target = this.request.target,
    entry = this.request.entry,
  ): TransferResult {
    return { outcome, reason, target, entry, bytes: this.sent };
  }
}
