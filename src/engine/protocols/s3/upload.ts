// Uploads an object in one request. The store checks it against its MD5, and shows it whole or not at all.
import { createHash } from 'node:crypto';
import type { Readable } from 'node:stream';
import { PutObjectCommand } from '@aws-sdk/client-s3';
import {
  joinChunks,
  type CallContext,
  type Chunks,
  type UploadHashes,
  type WriteRequest,
} from '../session.js';
import type { S3Api } from './api.js';
import { writeIfUnchanged, type WriteCondition } from './conditions.js';
import { etagMismatchError, md5Of } from './etag.js';
import { keyOf } from './keys.js';
import { headersForName, ownMetadata, toParameters } from './object-headers.js';

/** The content of an upload, as parameters of the SDK's commands. */
interface Content {
  readonly Body: Buffer | Readable;
  readonly ContentLength: number;
  readonly ContentMD5: string;
}

/** The SDK passes a body that is not a buffer on to `S3Connection` untouched, so it need not really be a stream. */
export function toContent(body: Buffer | Chunks, size: number, md5: string): Content {
  return {
    Body: body as Buffer | Readable,
    ContentLength: size,
    ContentMD5: Buffer.from(md5, 'hex').toString('base64'),
  };
}

async function collect(chunks: Chunks): Promise<{ body: Buffer; size: number; hashes: UploadHashes }> {
  const body = await joinChunks(chunks);
  const hash = (algorithm: string): string => createHash(algorithm).update(body).digest('hex');
  return { body, size: body.length, hashes: { md5: hash('md5'), sha256: hash('sha256') } };
}

/** Resolves with the object's size. Content whose hashes are not given is held in memory to compute them. */
export async function upload(
  api: S3Api,
  path: string,
  chunks: Chunks,
  request: WriteRequest,
  caller: CallContext,
): Promise<number> {
  const { body, size, hashes } =
    request.hashes && request.size !== undefined
      ? { body: chunks, size: request.size, hashes: request.hashes }
      : await collect(chunks);
  const parameters = {
    Bucket: api.bucket,
    Key: keyOf(path),
    ...toParameters({ ...headersForName(api.settings, path), ...ownMetadata(request, hashes) }),
    ...toContent(body, size, hashes.md5),
  };
  const options = { doing: `write ${path}`, isSentOnce: !Buffer.isBuffer(body) };
  const put = async (condition: WriteCondition): Promise<string | undefined> =>
    md5Of(api, await api.send(new PutObjectCommand({ ...parameters, ...condition }), options, caller));
  const storedMd5 = await writeIfUnchanged(api, path, request, put, caller);
  if ((storedMd5 ?? hashes.md5) !== hashes.md5) throw etagMismatchError(options.doing);
  return size;
}
