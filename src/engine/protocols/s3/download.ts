import type { Readable } from 'node:stream';
import { GetObjectCommand, type GetObjectOutput } from '@aws-sdk/client-s3';
import { TowlineError } from '../../../errors/error.js';
import type { CallContext, ReadRequest } from '../session.js';
import { describeSite } from '../site.js';
import type { S3Api } from './api.js';
import { explainNetworkError } from './errors.js';
import { EtagCheck, md5Of } from './etag.js';
import { keyOf, objectEntry, quoteEtag } from './keys.js';

const GATHERED_BYTES = 1024 * 1024;
const GATHER_MS = 100;

/** Joins the small chunks in which a fast link delivers a long body, because each costs its reader a write. */
async function* gather(body: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
  const buffer = Buffer.allocUnsafeSlow(GATHERED_BYTES);
  let [filled, since] = [0, performance.now()];
  for await (const chunk of body)
    for (let at = 0; at < chunk.length;) {
      const copied = chunk.copy(buffer, filled, at);
      [at, filled] = [at + copied, filled + copied];
      if (filled < buffer.length && performance.now() - since < GATHER_MS) continue;
      yield buffer.subarray(0, filled);
      [filled, since] = [0, performance.now()];
    }
  if (filled > 0) yield buffer.subarray(0, filled);
}

/** Throws unless the response has exactly the requested bytes of the expected version. */
function checkResponse(api: S3Api, path: string, request: ReadRequest, response: GetObjectOutput): void {
  const { start, end, expected } = request;
  const isRanged = start > 0 || end !== undefined;
  const [, first, last, total] = /^bytes (\d+)-(\d+)\/(\d+)/.exec(response.ContentRange ?? '') ?? [];
  const current = objectEntry('', total === undefined ? response.ContentLength : Number(total), response);
  // Not every store heeds If-Match.
  if (expected?.version !== undefined && (current.version ?? expected.version) !== expected.version)
    throw new TowlineError('source-changed', `Cannot read ${path}: it has changed on the store`);
  const wantedEnd = Math.min(end ?? Infinity, current.size ?? Infinity);
  const isWhole = total === undefined && start === 0 && wantedEnd === current.size;
  if (!isRanged || isWhole || (Number(first) === start && Number(last) + 1 === wantedEnd)) return;
  api.quirks.add('no-read-offset');
  throw new TowlineError(
    'fallback',
    `${describeSite(api.site)} ignores ranges; fetching the file in one piece`,
  );
}

/**
 * R2 and Google Cloud Storage unpack an object that is stored with "Content-Encoding: gzip", unless the request accepts
 * gzip. But a request that does may get other objects packed, so it is only made once the answer shows the need.
 */
async function getAsStored(
  api: S3Api,
  command: GetObjectCommand,
  doing: string,
  caller: CallContext,
): Promise<GetObjectOutput> {
  const response = await api.send(command, { doing }, caller);
  if (response.ContentLength !== undefined && !response.ETag?.startsWith('W/')) return response;
  (response.Body as Readable).destroy();
  return api.send(command, { doing, unsignedHeaders: { 'accept-encoding': 'gzip' } }, caller);
}

/** Reads an object, or a range of it. A whole object is checked against its ETag. */
export async function* download(
  api: S3Api,
  path: string,
  request: ReadRequest,
  caller: CallContext,
): AsyncIterable<Buffer> {
  const { start, end, expected } = request;
  const isRanged = start > 0 || end !== undefined;
  // HTTP has no way to ask for no bytes.
  if (isRanged && start >= (end ?? expected?.size ?? Infinity)) return;
  const [doing, etag] = [`read ${path}`, quoteEtag(expected?.version)];
  const ofParts =
    !isRanged && etag?.includes('-') && expected?.size !== undefined
      ? await EtagCheck.prepare(api, { path, size: expected.size, etag }, caller)
      : undefined;
  const command = new GetObjectCommand({
    Bucket: api.bucket,
    Key: keyOf(path),
    IfMatch: etag,
    Range: isRanged ? `bytes=${start}-${end === undefined ? '' : end - 1}` : undefined,
  });
  const response = await getAsStored(api, command, doing, caller);
  const body = response.Body as Readable;
  const md5 = isRanged ? undefined : md5Of(api, response);
  const check = md5 === undefined ? ofParts : new EtagCheck({ path, etag }, { hex: md5 });
  try {
    checkResponse(api, path, request, response);
    let offset = 0;
    const isLong = (response.ContentLength ?? 0) >= GATHERED_BYTES;
    for await (const chunk of isLong ? gather(body) : (body as AsyncIterable<Buffer>)) {
      check?.update(chunk, offset);
      offset += chunk.length;
      yield chunk;
    }
  } catch (error) {
    throw explainNetworkError(error, api.site, doing);
  } finally {
    body.destroy();
  }
  await check?.finish(api, caller);
}
