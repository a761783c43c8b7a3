// A prefix in a bucket of the lab's store. It is like `Remote`, but all that reads or writes must be awaited.
import { randomBytes } from 'node:crypto';
import { Agent } from 'node:https';
import { S3 } from '@aws-sdk/client-s3';
import { inParallel } from '#dist/async/parallel.js';
import { S3_KEY } from '../lab/minio.js';
import { inLab } from '../lab/sandbox.js';
import { fingerprint } from './files.js';

process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';

export class Bucket {
  /** `sdk` reaches the store with no code of Towline's in between. */
  constructor(server, sdk, name, prefix = 'site') {
    Object.assign(this, { server, sdk, name, prefix });
  }

  static async create(server, name = `lab-${randomBytes(5).toString('hex')}`) {
    const sdk = new S3({
      ...{ endpoint: server.endpoint, region: server.region ?? 'us-east-1', forcePathStyle: true },
      credentials: { accessKeyId: S3_KEY.id, secretAccessKey: S3_KEY.secret },
      requestChecksumCalculation: 'WHEN_REQUIRED',
      requestHandler: { httpsAgent: new Agent({ ca: server.ca, keepAlive: true }) },
    });
    await sdk.createBucket({ Bucket: name });
    return new Bucket(server, sdk, name);
  }

  get url() {
    return `s3://${this.name}/${this.prefix}`;
  }

  /** As a rule file describes it. */
  site(extra) {
    const { endpoint, ca } = this.server;
    const key = { access_key: S3_KEY.id, secret_key: S3_KEY.secret };
    return { url: this.url, endpoint, ...key, ...(ca && { ca: inLab('tls.crt') }), ...extra };
  }

  /** The variables with which a command can use `url` without a rule file. */
  get environment() {
    return {
      AWS_ENDPOINT_URL: this.server.endpoint,
      AWS_ACCESS_KEY_ID: S3_KEY.id,
      AWS_SECRET_ACCESS_KEY: S3_KEY.secret,
    };
  }

  sub(relative) {
    return new Bucket(this.server, this.sdk, this.name, `${this.prefix}/${relative}`);
  }

  /** The same prefix through a proxy on this machine. */
  through({ port }) {
    const server = { ...this.server, port, endpoint: this.server.endpoint.replace(/\d+$/, port) };
    return new Bucket(server, this.sdk, this.name, this.prefix);
  }

  /** The SDK's parameters that name an object. */
  at(relative) {
    return { Bucket: this.name, Key: `${this.prefix}/${relative}` };
  }

  /** Writes { path: content }. A path that ends in a slash is a folder marker. */
  async write(files) {
    await inParallel(Object.entries(files), 8, ([relative, Body]) =>
      this.sdk.putObject({ ...this.at(relative), Body: Buffer.from(Body) }),
    );
    return this;
  }

  async remove(...names) {
    await inParallel(names, 8, (name) => this.sdk.deleteObject(this.at(name)));
  }

  /** All keys below the prefix, folder markers too, in order. */
  async keys() {
    const [Prefix, keys] = [`${this.prefix}/`, []];
    let ContinuationToken;
    do {
      const page = await this.sdk.listObjectsV2({ Bucket: this.name, Prefix, ContinuationToken });
      keys.push(...(page.Contents ?? []).map(({ Key }) => Key.slice(Prefix.length)));
      ContinuationToken = page.NextContinuationToken;
    } while (ContinuationToken);
    return keys.sort();
  }

  /** All files below it, in order. */
  async names() {
    return (await this.keys()).filter((key) => key !== '' && !key.endsWith('/'));
  }

  /** Each file with its fingerprint. */
  async tree() {
    const tree = Object.fromEntries((await this.names()).map((name) => [name, undefined]));
    await inParallel(
      Object.keys(tree),
      8,
      async (name) => (tree[name] = fingerprint(await this.bytes(name))),
    );
    return tree;
  }

  async bytes(relative) {
    const object = await this.sdk.getObject(this.at(relative)).catch(unlessMissing);
    return object && Buffer.from(await object.Body.transformToByteArray());
  }

  async text(relative) {
    return (await this.bytes(relative))?.toString();
  }

  /** An object's `ContentType`, `CacheControl`, `ETag`, `LastModified` and so on, or undefined. */
  head(relative) {
    return this.sdk.headObject(this.at(relative)).catch(unlessMissing);
  }

  /** The multipart uploads that are neither finished nor aborted, each with its `Parts`. */
  async unfinishedUploads() {
    const { Uploads = [] } = await this.sdk.listMultipartUploads({ Bucket: this.name });
    const withParts = async ({ Key, UploadId }) => {
      const listed = await this.sdk.listParts({ Bucket: this.name, Key, UploadId }).catch(unlessMissing);
      return listed ? [{ Key, UploadId, Parts: listed.Parts ?? [] }] : [];
    };
    return (await Promise.all(Uploads.map(withParts))).flat();
  }
}

function unlessMissing(error) {
  if (error.$metadata?.httpStatusCode !== 404) throw error;
}
