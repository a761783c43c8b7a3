// Checks content against an ETag. That is the content's MD5, or after a multipart upload the MD5 of the parts' MD5s.
import { createHash, type Hash } from 'node:crypto';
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
  /** For each part, its hash so far and the offset of the next byte that it needs. */
  private readonly parts: { readonly hash: Hash; next: number }[];

  constructor(
    private readonly version: Version,
    private readonly tag: ContentTag,
    readonly blockSize = Number.MAX_SAFE_INTEGER,
  ) {
    this.parts = Array.from({ length: tag.parts ?? 1 }, (_, index) => ({
      hash: createHash('md5'),
      next: index * blockSize,
    }));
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

  update(chunk: Buffer, offset: number): void {
    const { parts, blockSize } = this;
    const end = offset + chunk.length;
    for (let index = Math.floor(offset / blockSize); index * blockSize < end; index++) {
      const [part, until] = [parts[index], Math.min(end, (index + 1) * blockSize)];
      if (!part || part.next < offset || part.next >= until) continue;
      part.hash.update(chunk.subarray(part.next - offset, until - offset));
      part.next = until;
    }
  }

  missingBefore(end: number): [start: number, end: number][] {
    return this.parts.flatMap(({ next }, index): [number, number][] => {
      const until = Math.min(end, (index + 1) * this.blockSize);
      return next < until ? [[next, until]] : [];
    });
  }

  /** Throws if the content does not match. */
  async finish(api: S3Api, caller: CallContext): Promise<void> {
    const hashes = this.parts.map(({ hash }) => hash.digest('hex'));
    const { hex, parts } = this.tag;
    if (parts === undefined ? hashes[0] === hex : etagOfParts(hashes) === `${hex}-${parts}`) return;
    // The hash assumed that all parts but the last have the size of the first. If they do not, it proves nothing.
    for (let number = 2; number < (parts ?? 0); number++)
      if ((await headOfPart(api, this.version, number, caller))?.ContentLength !== this.blockSize) return;
    throw etagMismatchError(`read ${this.version.path}`);
  }
}
