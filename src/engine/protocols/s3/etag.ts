// Checks content against an ETag. That is the content's MD5, or after a multipart upload the MD5 of the parts' MD5s.
import { createHash } from 'node:crypto';
import type { HeadObjectOutput } from '@aws-sdk/client-s3';
import { unlessRefused, TowlineError } from '../../../errors/error.js';
import type { CallContext, Chunks } from '../session.js';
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
export class EtagHasher {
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

/** Checks an object's content against its ETag, as far as that is possible. */
export class EtagCheck {
  private readonly hasher: EtagHasher;

  private constructor(
    private readonly tag: ContentTag,
    private readonly path: string,
    private readonly partSize?: number,
    private readonly sizeOfPart?: (number: number) => Promise<number | undefined>,
  ) {
    this.hasher = new EtagHasher(partSize);
  }

  /** For an object that was uploaded in one piece. */
  static ofMd5(hex: string, path: string): EtagCheck {
    return new EtagCheck({ hex }, path);
  }

  /** Returns undefined if the ETag says nothing about the content, or the store does not tell the parts' size. */
  static async prepare(
    api: S3Api,
    path: string,
    { size, etag }: { size: number; etag: string },
    caller: CallContext,
  ): Promise<EtagCheck | undefined> {
    const headOf = (PartNumber?: number): Promise<HeadObjectOutput | undefined> =>
      unlessRefused(headObject(api, path, caller, { PartNumber, IfMatch: etag }));
    const claimed = contentTagOf(api, { ETag: etag });
    const head = claimed && (await headOf(claimed.parts === undefined ? undefined : 1));
    const tag = head && contentTagOf(api, { ...head, ETag: etag });
    if (tag?.parts === undefined) return tag && new EtagCheck(tag, path);
    const partSize = head?.ContentLength ?? 0;
    if (Math.ceil(size / partSize) !== tag.parts) return undefined;
    return new EtagCheck(tag, path, partSize, async (number) => (await headOf(number))?.ContentLength);
  }

  update(chunk: Buffer): void {
    this.hasher.update(chunk);
  }

  /** Throws if the content does not match. */
  async finish(): Promise<void> {
    if (this.hasher.finish() === this.tag.hex) return;
    // The hash assumed that all parts but the last have the size of the first. If they do not, it proves nothing.
    for (let number = 2; number < (this.tag.parts ?? 0); number++)
      if ((await this.sizeOfPart?.(number)) !== this.partSize) return;
    throw etagMismatchError(`read ${this.path}`);
  }

  async checkAll(chunks: Chunks): Promise<void> {
    for await (const chunk of chunks) this.update(chunk);
    await this.finish();
  }
}
