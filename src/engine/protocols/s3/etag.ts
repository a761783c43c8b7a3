// Checks content against an ETag. That is the content's MD5, or after a multipart upload the MD5 of the parts' MD5s.
import { createHash } from 'node:crypto';
import type { HeadObjectOutput } from '@aws-sdk/client-s3';
import { unlessRefused, TowlineError } from '../../../errors/error.js';
import type { CallContext, ContentCheck } from '../session.js';
import type { S3Api } from './api.js';
import { unquoteEtag } from './keys.js';
import { headObject } from './lookup.js';

type Described = Pick<HeadObjectOutput, 'ETag' | 'ServerSideEncryption' | 'SSECustomerAlgorithm'>;

/** What an ETag says about an object's content. `parts` is undefined if it was uploaded in one piece. */
interface ContentTag {
  readonly hex: string;
  readonly parts?: number;
}

/** Returns undefined if the ETag is not a hash, as under encryption with a KMS key or a customer's key. */
export function contentTagOf(api: S3Api, object: Described): ContentTag | undefined {
  const isOpaque = (object.ServerSideEncryption ?? 'AES256') !== 'AES256' || object.SSECustomerAlgorithm;
  if (isOpaque || !api.settings.verifyEtag || api.isDirectoryBucket) return undefined;
  const [, hex, parts] =
    /^([\da-f]{32})(?:-(\d+))?$/.exec(unquoteEtag(object.ETag)?.toLowerCase() ?? '') ?? [];
  return hex === undefined ? undefined : { hex, parts: parts === undefined ? undefined : Number(parts) };
}

/** Returns the MD5 of an object's content, if its ETag is that. */
export function md5Of(api: S3Api, object: Described): string | undefined {
  const tag = contentTagOf(api, object);
  return tag?.parts === undefined ? tag?.hex : undefined;
}

export const etagMismatchError = (doing: string): TowlineError =>
  new TowlineError(
    'verify-failed',
    `Cannot ${doing}: the content does not match the store's checksum (its ETag)`,
    {
      cure: "Try again. If this store's ETags are not MD5 hashes, set `verify_etag: false` on the site.",
    },
  );

/** Computes the ETag that some content would have. Without `partSize`, that of an upload in one piece. */
class EtagHasher {
  private readonly ofParts = createHash('md5');
  private current = createHash('md5');
  private filled = 0;

  constructor(private readonly partSize = Infinity) {}

  update(chunk: Buffer): void {
    for (let at = 0; at < chunk.length;) {
      if (this.filled === this.partSize) {
        this.ofParts.update(this.current.digest());
        [this.current, this.filled] = [createHash('md5'), 0];
      }
      const slice = chunk.subarray(at, at + this.partSize - this.filled);
      this.current.update(slice);
      this.filled += slice.length;
      at += slice.length;
    }
  }

  finish(): string {
    const last = this.current.digest();
    return (this.partSize === Infinity ? last : this.ofParts.update(last).digest()).toString('hex');
  }
}

/** Returns the ETag of an upload whose parts have these ETags, if the store computes it in the usual way. */
export function etagOfParts(tags: readonly string[]): string {
  const hash = tags.reduce((all, tag) => all.update(unquoteEtag(tag) ?? '', 'hex'), createHash('md5'));
  return `${hash.digest('hex')}-${tags.length}`;
}

/** One version of an object. */
interface Version {
  readonly path: string;
  readonly etag: string | undefined;
}

const headOfPart = (
  api: S3Api,
  { path, etag }: Version,
  PartNumber: number | undefined,
  caller: CallContext,
): Promise<HeadObjectOutput | undefined> =>
  unlessRefused(headObject(api, path, caller, { PartNumber, IfMatch: etag }));

/** Checks an object's content against its ETag, as far as that is possible. */
export class EtagCheck implements ContentCheck {
  private readonly hasher: EtagHasher;

  constructor(
    private readonly version: Version,
    private readonly tag: ContentTag,
    private readonly partSize?: number,
  ) {
    this.hasher = new EtagHasher(partSize);
  }

  /** Returns undefined if the ETag says nothing about the content, or the store does not tell the parts' size. */
  static async prepare(
    api: S3Api,
    version: Version & { size: number },
    caller: CallContext,
  ): Promise<EtagCheck | undefined> {
    const claimed = contentTagOf(api, { ETag: version.etag });
    const head =
      claimed && (await headOfPart(api, version, claimed.parts === undefined ? undefined : 1, caller));
    const tag = head && contentTagOf(api, { ...head, ETag: version.etag });
    if (tag?.parts === undefined) return tag && new EtagCheck(version, tag);
    const partSize = head?.ContentLength ?? 0;
    return Math.ceil(version.size / partSize) === tag.parts
      ? new EtagCheck(version, tag, partSize)
      : undefined;
  }

  update(chunk: Buffer): void {
    this.hasher.update(chunk);
  }

  /** Throws if the content does not match. */
  async finish(api: S3Api, caller: CallContext): Promise<void> {
    if (this.hasher.finish() === this.tag.hex) return;
    // The hash assumed that all parts but the last have the size of the first. If they do not, it proves nothing.
    for (let number = 2; number < (this.tag.parts ?? 0); number++)
      if ((await headOfPart(api, this.version, number, caller))?.ContentLength !== this.partSize) return;
    throw etagMismatchError(`read ${this.version.path}`);
  }
}
