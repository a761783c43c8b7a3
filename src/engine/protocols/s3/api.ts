// Sends the SDK's commands over a session's connection.
import {
  S3Client,
  type $Command,
  HeadObjectCommand,
  type S3ClientConfig,
  type S3ClientResolvedConfig,
  type ServiceInputTypes,
  type ServiceOutputTypes,
} from '@aws-sdk/client-s3';
import { unlessAborted } from '../../../async/abort.js';
import { hasCode, messageOf, TowlineError } from '../../../errors/error.js';
import type { CallContext, Quirks, SessionOptions } from '../session.js';
import { describeSite, type Site } from '../site.js';
import { waitOutThrottling } from '../throttling.js';
import type { TrustStore } from '../trust.js';
import { S3Connection, type RawResponse, type SendOptions, type SignedRequest } from './connection.js';
import { answerOf, explainError } from './errors.js';
import type { S3Settings } from './settings.js';

type Command<Input extends ServiceInputTypes, Output extends ServiceOutputTypes> = $Command<
  Input,
  Output,
  S3ClientResolvedConfig,
  ServiceInputTypes,
  ServiceOutputTypes
>;

/** The region that stores without regions expect, and at which AWS tells where a bucket is. */
const DEFAULT_REGION = 'us-east-1';

/** The SDK passes the options of `send` on to the request handler. That is how a request finds its connection. */
interface HandlerOptions extends SendOptions {
  readonly connection?: S3Connection;
  readonly onResponse?: (response: RawResponse) => void;
}

/** The SDK's client for one site. All the site's sessions share it, so credentials are looked up only once. */
class SharedClient {
  region: string;
  readonly sdk: S3Client;

  constructor(
    private readonly site: Site,
    private readonly trust: TrustStore,
  ) {
    const {
      endpoint,
      region,
      pathStyle,
      profile,
      accessKey,
      secretKey = '',
      sessionToken,
    } = site.s3 as S3Settings;
    this.region = region ?? DEFAULT_REGION;
    // The SDK warns that its later versions will need a newer Node. package.json keeps to one that does not.
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
    this.sdk = new S3Client({
      ...{ endpoint, profile, forcePathStyle: pathStyle },
      region: () => Promise.resolve(this.region),
      credentials:
        accessKey === undefined
          ? undefined
          : { accessKeyId: accessKey, secretAccessKey: secretKey, sessionToken },
      // The endpoint was settled when the site was read, because it is a part of the site's identity.
      ignoreConfiguredEndpointUrls: true,
      defaultsMode: 'standard',
      maxAttempts: 1,
      // Ages and retention depend on this machine's clock, so a wrong one is reported instead of being hidden.
      disableClockSkewCorrection: true,
      // Many stores refuse the SDK's own checksums. Uploads carry Content-MD5 instead.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      expectContinueHeader: false,
      requestHandler: { handle: this.handle.bind(this) } as S3ClientConfig['requestHandler'],
    });
  }

  private async handle(
    request: SignedRequest,
    options: HandlerOptions = {},
  ): Promise<{ response: RawResponse }> {
    if (!options.connection) return { response: await this.fetchCredentials(request) };
    const response = await options.connection.send(request, options);
    options.onResponse?.(response);
    return { response };
  }

  /** Carries a request that the SDK makes by itself, such as one to assume a role. */
  private async fetchCredentials(request: SignedRequest): Promise<RawResponse> {
    const { site, trust } = this;
    const otherHost = { ...site, ca: undefined, cert: undefined, clientCert: undefined };
    // A copy of the site, so that this address is not remembered as the store's.
    const connection = new S3Connection(request.hostname === site.host ? { ...site } : otherHost, { trust });
    const response = await connection.send(request, {});
    response.body.once('close', () => connection.destroy());
    return response;
  }
}

const clients = new WeakMap<Site, SharedClient>();

/** How to send one command. `doing` completes the error message "Cannot …". */
export interface CommandOptions extends Pick<SendOptions, 'extraMs' | 'unsignedHeaders'> {
  readonly doing: string;
  /** True if the request cannot simply be repeated, as when its body is a stream. The caller then waits out throttling. */
  readonly isSentOnce?: boolean;
}

/** One session's access to a bucket. */
export class S3Api {
  readonly settings: S3Settings;
  readonly quirks: Quirks;
  /** The store's time in its latest answer, and ours at that moment. */
  lastSeenTime: { readonly theirs: number; readonly ours: number } | undefined;
  private readonly client: SharedClient;

  constructor(
    readonly site: Site,
    options: SessionOptions,
    readonly connection = new S3Connection(site, options),
  ) {
    this.settings = site.s3 as S3Settings;
    this.quirks = options.quirks;
    this.client = clients.get(site) ?? new SharedClient(site, options.trust);
    clients.set(site, this.client);
  }

  get bucket(): string {
    return this.settings.bucket;
  }

  /** AWS's directory buckets list their keys in no order, and their ETags are not hashes. */
  get isDirectoryBucket(): boolean {
    return this.bucket.endsWith('--x-s3');
  }

  get region(): string {
    return this.client.region;
  }

  /** Throws unless credentials can be found. The SDK keeps them, and renews them when they are about to expire. */
  async loadCredentials({ signal }: CallContext): Promise<void> {
    try {
      await unlessAborted(this.client.sdk.config.credentials(), signal);
    } catch (error) {
      if (error instanceof TowlineError) throw error;
      const { profile = process.env.AWS_PROFILE } = this.settings;
      const reason = /from any providers/.test(messageOf(error))
        ? `no credentials were found${profile ? ` for the profile ${profile}` : ''}`
        : messageOf(error).replace(/\.$/, '');
      throw new TowlineError('login-refused', `Cannot log in to ${describeSite(this.site)}: ${reason}`, {
        cure: 'Set `access_key` and `secret_key` on the site, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a profile in AWS_PROFILE.',
      });
    }
  }

  send<Input extends ServiceInputTypes, Output extends ServiceOutputTypes>(
    command: Command<Input, Output>,
    options: CommandOptions,
    caller: CallContext,
  ): Promise<Output> {
    const sendOnce = (): Promise<Output> => this.sendToRightRegion(command, options, caller);
    return options.isSentOnce ? sendOnce() : waitOutThrottling(sendOnce, caller);
  }

  private async sendToRightRegion<Input extends ServiceInputTypes, Output extends ServiceOutputTypes>(
    command: Command<Input, Output>,
    options: CommandOptions,
    caller: CallContext,
  ): Promise<Output> {
    try {
      return await this.sendOnce(command, options, caller);
    } catch (error) {
      const region = hasCode(error, 'wrong-region') ? answerOf(error)?.region : undefined;
      if (this.settings.region !== undefined || region === undefined || !/^[a-z\d-]+$/.test(region))
        throw error;
      caller.trace(`! The bucket is in the region ${region}`);
      this.client.region = region;
      if (options.isSentOnce) throw new TowlineError('fallback', messageOf(error));
      return this.sendOnce(command, options, caller);
    }
  }

  private async sendOnce<Input extends ServiceInputTypes, Output extends ServiceOutputTypes>(
    command: Command<Input, Output>,
    { doing, extraMs, unsignedHeaders }: CommandOptions,
    caller: CallContext,
  ): Promise<Output> {
    const { site, region, connection } = this;
    const { signal, trace } = caller;
    const onResponse = ({ headers }: RawResponse): void => {
      const theirs = Date.parse(headers.date ?? '');
      if (theirs) this.lastSeenTime = { theirs, ours: Date.now() };
    };
    const options: HandlerOptions = { connection, signal, trace, extraMs, unsignedHeaders, onResponse };
    await this.loadCredentials(caller);
    try {
      // A command collects the SDK's middleware when it is sent, so each try needs a new one.
      const fresh = new (command.constructor as new (input: Input) => typeof command)(command.input);
      return await this.client.sdk.send(fresh, options as object);
    } catch (error) {
      signal.throwIfAborted();
      throw explainError(error, { site, region, doing, hasBody: !(command instanceof HeadObjectCommand) });
    }
  }
}
