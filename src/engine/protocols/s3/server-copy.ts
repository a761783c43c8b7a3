// Copies an object within a store, so that its bytes never pass through this machine.
import { CopyObjectCommand, UploadPartCopyCommand, type HeadObjectOutput } from '@aws-sdk/client-s3';
import { TowlineError, unlessRefused } from '../../../errors/error.js';
import type { CallContext, FileAttributes, StoredSource } from '../session.js';
import type { S3Api } from './api.js';
import { assertUnchanged } from './conditions.js';
import { encodeStrictly } from './connection.js';
import { md5Of, etagMismatchError } from './etag.js';
import { keyOf, quoteEtag } from './keys.js';
import { headObject } from './lookup.js';
import { S3Multipart } from './multipart.js';
import {
  headersForCopy,
  ownMetadata,
  readOrigin,
  toParameters,
  type ObjectHeaders,
} from './object-headers.js';
import type { S3Settings } from './settings.js';

const GIB = 1024 ** 3;
/** One request copies at most 5 GiB. A larger object is copied in parts. */
const COPY_LIMITS = { whole: 5 * GIB, part: GIB };
/** A store may be silent while it copies. It is expected to manage at least this many bytes in a millisecond. */
const SLOWEST_COPY_RATE = 5000;
const ABORT_TIMEOUT_MS = 3000;

/** One copy of an object. The copy gets the headers that belong to its own name. */
export class ServerCopy {
  private readonly doing: string;
  /** The settings of the source's site. */
  private readonly settings: S3Settings;

  constructor(
    private readonly api: S3Api,
    private readonly source: StoredSource,
    private readonly path: string,
    private readonly caller: CallContext,
    private readonly limits = COPY_LIMITS,
  ) {
    this.settings = source.site.s3 as S3Settings;
    this.doing = `copy ${source.path} to ${path}`;
  }

  /** Resolves with the headers of the version that was copied. */
  async run(attributes: FileAttributes = {}): Promise<HeadObjectOutput> {
    const { api, source, path, caller } = this;
    const pinned = { Bucket: this.settings.bucket, IfMatch: quoteEtag(source.version) };
    const head = await headObject(api, source.path, caller, pinned);
    if (!head) throw new TowlineError('not-found', `Cannot ${this.doing}: it does not exist`);
    const headers = {
      ...headersForCopy(
        head,
        { settings: this.settings, path: source.path },
        { settings: api.settings, path },
      ),
      ...ownMetadata({ ...attributes, ...(source.keepsTime && { modified: readOrigin(head).modified }) }),
    };
    if ((head.ContentLength ?? 0) > this.limits.whole) await this.copyInParts(head, headers, attributes);
    else await this.copyWhole(head, headers, attributes);
    return head;
  }

  private sourceParameters({ ETag }: HeadObjectOutput): { CopySource: string; CopySourceIfMatch?: string } {
    const CopySource = `${this.settings.bucket}/${keyOf(this.source.path).split('/').map(encodeStrictly).join('/')}`;
    return { CopySource, CopySourceIfMatch: ETag };
  }

  private async copyWhole(
    head: HeadObjectOutput,
    headers: ObjectHeaders,
    attributes: FileAttributes,
  ): Promise<void> {
    const { api, path, caller, doing } = this;
    // Few stores take a condition on the destination of a copy, and the others ignore it without a word.
    await assertUnchanged(api, path, attributes, caller);
    const command = new CopyObjectCommand({
      ...{ Bucket: api.bucket, Key: keyOf(path), MetadataDirective: 'REPLACE' },
      ...this.sourceParameters(head),
      ...toParameters(headers),
    });
    const extraMs = Math.round((head.ContentLength ?? 0) / SLOWEST_COPY_RATE);
    const result = await api.send(command, { doing, extraMs }, caller);
    const ETag = result.CopyObjectResult?.ETag;
    if (!ETag)
      throw new TowlineError('protocol-error', `Cannot ${doing}: the store did not confirm the copy`);
    const [original, copy] = [md5Of(api, head), md5Of(api, { ...result, ETag })];
    if (original && copy && original !== copy) throw etagMismatchError(doing);
  }

  private async copyInParts(
    head: HeadObjectOutput,
    headers: ObjectHeaders,
    attributes: FileAttributes,
  ): Promise<void> {
    const { api, path, caller, doing, limits } = this;
    const [multipart, size] = [new S3Multipart(api), head.ContentLength ?? 0];
    // A copy is not in the journal, so the parts of one that was killed are found only in this way.
    await unlessRefused(multipart.abortStale(path, caller));
    const partSize = Math.max(limits.part, Math.ceil(size / 10_000));
    const upload = {
      id: await multipart.create(path, headers, caller),
      path,
      parts: Math.ceil(size / partSize),
    };
    try {
      const tags: string[] = [];
      for (let start = 0; start < size; start += partSize) {
        const command = new UploadPartCopyCommand({
          ...multipart.identify(upload),
          ...this.sourceParameters(head),
          PartNumber: tags.length + 1,
          CopySourceRange: `bytes=${start}-${Math.min(start + partSize, size) - 1}`,
        });
        const part = await api.send(
          command,
          { doing, extraMs: Math.round(partSize / SLOWEST_COPY_RATE) },
          caller,
        );
        tags.push(part.CopyPartResult?.ETag ?? '');
      }
      const stored = await multipart.complete(upload, tags, { ...attributes, size }, caller);
      if (stored !== size)
        throw new TowlineError(
          'verify-failed',
          `Cannot ${doing}: the copy has ${stored} bytes instead of ${size}`,
        );
    } catch (error) {
      const signal = AbortSignal.timeout(ABORT_TIMEOUT_MS);
      await multipart.abort(upload, { ...caller, signal }).catch(() => undefined);
      throw error;
    }
  }
}
