import {
  AbortMultipartUploadCommand,
  CompleteMultipartUploadCommand,
  CreateMultipartUploadCommand,
  ListMultipartUploadsCommand,
  ListPartsCommand,
  UploadPartCommand,
  type CompleteMultipartUploadOutput,
} from '@aws-sdk/client-s3';
import { isRefusal, TowlineError, unlessRefused } from '../../../errors/error.js';
import type {
  CallContext,
  Chunks,
  FileAttributes,
  Multipart,
  MultipartUpload,
  PartRequest,
  StoredPart,
} from '../session.js';
import type { S3Api } from './api.js';
import { writeIfUnchanged, type WriteCondition } from './conditions.js';
import { answerOf } from './errors.js';
import { etagMismatchError, etagOfParts, md5Of } from './etag.js';
import { keyOf, unquoteEtag } from './keys.js';
import { headObject } from './lookup.js';
import { headersForName, ownMetadata, toParameters, type ObjectHeaders } from './object-headers.js';
import { toContent } from './upload.js';

/** Some stores copy the parts to join them, and say nothing meanwhile. */
const JOIN_MS_PER_PART = 1000;

const STALE_AFTER_MS = 7 * 86_400_000;

const isDropped = (error: unknown): boolean => answerOf(error)?.status === 404;

/** S3's multipart uploads. The parts are invisible until they are joined, and outlive the process that sent them. */
export class S3Multipart implements Multipart {
  constructor(private readonly api: S3Api) {}

  begin(path: string, attributes: FileAttributes, caller: CallContext): Promise<string> {
    return this.create(
      path,
      { ...headersForName(this.api.settings, path), ...ownMetadata(attributes) },
      caller,
    );
  }

  async create(path: string, headers: ObjectHeaders, caller: CallContext): Promise<string> {
    const { api } = this;
    const command = new CreateMultipartUploadCommand({
      Bucket: api.bucket,
      Key: keyOf(path),
      ...toParameters(headers),
    });
    const { UploadId } = await api.send(command, { doing: `write ${path}` }, caller);
    if (!UploadId)
      throw new TowlineError('protocol-error', `Cannot write ${path}: the store began no upload`);
    return UploadId;
  }

  async writePart(
    upload: MultipartUpload,
    { index, size, md5 = '' }: PartRequest,
    chunks: Chunks,
    caller: CallContext,
  ): Promise<StoredPart> {
    const doing = `write ${upload.path}`;
    const content = toContent(chunks, size, md5);
    const command = new UploadPartCommand({ ...this.identify(upload), PartNumber: index + 1, ...content });
    const part = await this.api.send(command, { doing, isSentOnce: true }, caller);
    if ((md5Of(this.api, part) ?? md5) !== md5) throw etagMismatchError(doing);
    return { size, tag: part.ETag ?? '' };
  }

  async storedParts(
    upload: MultipartUpload,
    caller: CallContext,
  ): Promise<Map<number, StoredPart> | undefined> {
    const stored = new Map<number, StoredPart>();
    try {
      for (let marker: string | undefined; ;) {
        const command = new ListPartsCommand({ ...this.identify(upload), PartNumberMarker: marker });
        const page = await this.api.send(command, { doing: `resume ${upload.path}` }, caller);
        for (const { PartNumber = 0, Size, ETag = '' } of page.Parts ?? [])
          stored.set(PartNumber - 1, { size: Size, tag: ETag });
        if (!page.IsTruncated || (page.NextPartNumberMarker ?? marker) === marker) return stored;
        marker = page.NextPartNumberMarker;
      }
    } catch (error) {
      if (isDropped(error) || isRefusal(error)) return undefined;
      throw error;
    }
  }

  async complete(
    upload: MultipartUpload,
    tags: readonly string[],
    attributes: FileAttributes & { size?: number },
    caller: CallContext,
  ): Promise<number | undefined> {
    const { api } = this;
    const Parts = tags.map((ETag, index) => ({ ETag, PartNumber: index + 1 }));
    const options = { doing: `write ${upload.path}`, extraMs: tags.length * JOIN_MS_PER_PART };
    const join = (condition: WriteCondition): Promise<CompleteMultipartUploadOutput> =>
      api.send(
        new CompleteMultipartUploadCommand({
          ...this.identify(upload),
          MultipartUpload: { Parts },
          ...condition,
        }),
        options,
        caller,
      );
    const { ETag } = await writeIfUnchanged(api, upload.path, attributes, join, caller);
    if (unquoteEtag(ETag) === etagOfParts(tags)) return attributes.size;
    // The object may already have been collected or replaced, or the key may only write. The store has confirmed
    // each part, so their sum stands in then.
    const head = await unlessRefused(headObject(api, upload.path, caller));
    return head && unquoteEtag(head.ETag) === unquoteEtag(ETag) ? head.ContentLength : attributes.size;
  }

  async abort(upload: MultipartUpload, caller: CallContext): Promise<void> {
    const doing = `remove the unfinished upload of ${upload.path}`;
    try {
      await this.api.send(new AbortMultipartUploadCommand(this.identify(upload)), { doing }, caller);
    } catch (error) {
      if (!isDropped(error)) throw error;
    }
  }

  async abortStale(path: string, caller: CallContext): Promise<void> {
    const command = new ListMultipartUploadsCommand({ Bucket: this.api.bucket, Prefix: keyOf(path) });
    const { Uploads = [] } = await this.api.send(command, { doing: `list the uploads of ${path}` }, caller);
    for (const { Key, UploadId: id, Initiated } of Uploads) {
      if (Key !== keyOf(path) || !id || !Initiated || Date.now() - Initiated.getTime() < STALE_AFTER_MS)
        continue;
      await this.abort({ id, path, parts: 0 }, caller);
      caller.inform(
        `Removed an unfinished upload of ${path}, begun on ${Initiated.toISOString().slice(0, 10)}.`,
      );
    }
  }

  identify({ id, path }: MultipartUpload): { Bucket: string; Key: string; UploadId: string } {
    return { Bucket: this.api.bucket, Key: keyOf(path), UploadId: id };
  }
}
