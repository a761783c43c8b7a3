import { isSameAccount, parentOf, placeInside } from '../../place.js';
import { canRenameIn, Staging, type StagedFile } from '../deploy/staging.js';
import type { CopyStep } from '../plan.js';

/** Stages the files of an undo. A trash on the same server has them already, so they need no transfer. */
export class TrashStaging extends Staging {
  /** The steps for which a rename has been tried. If such a step is staged again, the rename was refused. */
  private readonly tried = new Set<CopyStep>();

  override async upload(step: CopyStep): Promise<StagedFile | undefined> {
    const { engine, request } = this.context;
    const original = placeInside(request.roots.source, step.original.path);
    const folder = parentOf(placeInside(request.roots.destination, step.path));
    const canRename =
      !this.tried.has(step) &&
      isSameAccount(original, folder) &&
      (await engine.capabilities(folder.site)).folders &&
      (await canRenameIn(engine, folder));
    if (!canRename) return super.upload(step);
    this.tried.add(step);
    return { place: original, isOriginal: true, sent: step.original.entry, digest: step.digest, bytes: 0 };
  }
}
