// Stands in front of the lab's store, to do what it will not do on demand.
import { once } from 'node:events';
import { Agent, createServer, request as forward } from 'node:http';
import { buffer } from 'node:stream/consumers';

/** An answer of S3's, for `request` to return. */
export const refusal = (status, code, headers = {}, more = '') => ({
  ...{ status, headers },
  body: `<?xml version="1.0"?><Error><Code>${code}</Code><Message>No.</Message>${more}</Error>`,
});

/** Names a request as S3's documentation does. */
function operationOf({ method, headers }, query) {
  const isCopy = 'x-amz-copy-source' in headers;
  if (query.has('list-type')) return 'ListObjects';
  if (query.has('uploads')) return method === 'GET' ? 'ListMultipartUploads' : 'CreateMultipartUpload';
  if (!query.has('uploadId'))
    return (
      { GET: 'GetObject', HEAD: 'HeadObject', DELETE: 'DeleteObject' }[method] ??
      (isCopy ? 'CopyObject' : 'PutObject')
    );
  const byMethod = { GET: 'ListParts', POST: 'CompleteMultipartUpload', DELETE: 'AbortMultipartUpload' };
  return byMethod[method] ?? (isCopy ? 'UploadPartCopy' : 'UploadPart');
}

/**
 * Returns the bucket as seen through the proxy. Its `hooks` can be set at any time:
 * - `request(request)` may change `request.body`, or return an answer to give in the store's place.
 * - `answer(answer, request)` may change the store's answer, or return null to cut the connection instead.
 */
export async function s3Proxy(scene, bucket) {
  const [requests, hooks, agent] = [[], {}, new Agent({ keepAlive: true })];
  const ask = async ({ method, url, headers, body }) => {
    const options = { host: '127.0.0.1', port: bucket.server.port, method, path: url, headers, agent };
    const [response] = await once(forward(options).end(body), 'response');
    return { status: response.statusCode, headers: response.headers, body: await buffer(response) };
  };
  const relay = async (incoming, outgoing) => {
    const { method, url, headers } = incoming;
    const query = new URLSearchParams(url.split('?')[1]);
    const request = { method, url, headers, query, operation: operationOf(incoming, query) };
    requests.push(request);
    request.body = await buffer(incoming);
    const answer = (await hooks.request?.(request)) ?? (await ask(request));
    request.body = undefined;
    if ((await hooks.answer?.(answer, request)) === null) outgoing.destroy();
    else outgoing.writeHead(answer.status, answer.headers).end(answer.body);
  };
  const server = createServer(
    (incoming, outgoing) => void relay(incoming, outgoing).catch(() => outgoing.destroy()),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  scene.after(() => (server.closeAllConnections(), server.close(), agent.destroy()));
  const seen = (operation) => requests.filter((request) => request.operation === operation);
  return Object.assign(bucket.through(server.address()), { requests, hooks, seen });
}

/** For a hook that keeps a request waiting. */
export const forever = () => new Promise(() => undefined);
