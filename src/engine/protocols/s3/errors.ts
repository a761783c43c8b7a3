// Gives each of S3's errors a code, a cause and a cure.
import { MAX_RETRY_AFTER_MS } from '../../../async/retry.js';
import { ERROR_KINDS, type ErrorCode } from '../../../errors/codes.js';
import { messageOf, TowlineError } from '../../../errors/error.js';
import { fromSystemError, systemErrorCode } from '../../../errors/system.js';
import { formatDuration } from '../../../text/format.js';
import { explainTlsError } from '../network/tls.js';
import { describeSite, type Site } from '../site.js';
import type { S3Settings } from './settings.js';

/** What a store said when it refused a request. The answer to HEAD has no body, and so no `name`. */
export interface StoreAnswer {
  readonly status: number;
  readonly name: string;
  readonly text: string;
  readonly headers: Readonly<Record<string, string | undefined>>;
  /** The bucket's region, if the answer names it. */
  readonly region: string | undefined;
}

/** An error that a store has answered with. */
export class StoreError extends TowlineError {
  constructor(
    code: ErrorCode,
    message: string,
    readonly answer: StoreAnswer,
    options: { cure?: string; retryAfter?: number },
  ) {
    super(code, message, options);
  }
}

export const answerOf = (error: unknown): StoreAnswer | undefined =>
  error instanceof StoreError ? error.answer : undefined;

type Explanation = readonly [code: ErrorCode, reason: string, cure?: string];

const KEY_CURE =
  "Check the site's `access_key` and `secret_key`, or the credentials that AWS's usual sources give.";
const TOKEN: Explanation = [
  'login-refused',
  'the session token has expired or is not valid',
  'Get new credentials.',
];
const THROTTLED: Explanation = ['throttled', 'the store asks for fewer requests'];
const DAMAGED: Explanation = [
  'verify-failed',
  'what arrived does not match its checksum, so the store discarded it',
];
const FULL: Explanation = ['disk-full', 'the store is full, or a quota is used up'];
const BAD_NAME: Explanation = ['bad-name', 'the store does not take that name'];

const BY_NAME: Record<string, Explanation> = {
  InvalidAccessKeyId: [
    'login-refused',
    'the store does not know the access key',
    `${KEY_CURE} A key that is not for AWS needs \`endpoint\` too.`,
  ],
  SignatureDoesNotMatch: ['login-refused', 'the secret key does not belong to the access key', KEY_CURE],
  ExpiredToken: TOKEN,
  InvalidToken: TOKEN,
  InvalidTokenId: TOKEN,
  InvalidObjectState: ['archived', 'it is archived, and must be restored before it can be read'],
  SlowDown: THROTTLED,
  SlowDownRead: THROTTLED,
  SlowDownWrite: THROTTLED,
  RequestLimitExceeded: THROTTLED,
  ConditionalRequestConflict: ['server-busy', 'another program is writing the same object'],
  OperationAborted: ['server-busy', 'another program is changing the same object'],
  RequestTimeout: ['timeout', 'the store tired of waiting for the rest of it'],
  IncompleteBody: ['connection-lost', 'not all of it arrived'],
  BadDigest: DAMAGED,
  XAmzContentSHA256Mismatch: DAMAGED,
  InvalidPart: ['verify-failed', 'the store no longer has all of its parts'],
  NoSuchUpload: ['verify-failed', 'the store has dropped its unfinished upload'],
  EntityTooLarge: ['too-large', 'it is larger than the store takes'],
  QuotaExceeded: FULL,
  XMinioStorageFull: FULL,
  XMinioAdminBucketQuotaExceeded: FULL,
  KeyTooLongError: BAD_NAME,
  XMinioInvalidObjectName: BAD_NAME,
  XMinioInvalidResourceName: BAD_NAME,
  XMinioParentIsObject: ['in-the-way', 'a part of its path is an object, not a folder'],
  XMinioObjectExistsAsDirectory: ['in-the-way', 'a folder has that name'],
  ExistingObjectIsDirectory: ['in-the-way', 'a folder has that name'],
  ExistingObjectIsFile: ['in-the-way', 'a part of its path is an object, not a folder'],
};

const BY_STATUS: Record<number, Explanation> = {
  401: ['login-refused', 'the store does not accept the key', KEY_CURE],
  403: ['permission-denied', 'access is denied', "Check the key's policy, and the bucket's."],
  404: ['not-found', 'it does not exist'],
  412: ['source-changed', 'it has changed on the store'],
  416: ['source-changed', 'it has become shorter'],
  429: THROTTLED,
  501: ['unsupported', 'the store does not have that feature'],
  507: FULL,
};

/** S3 refuses a signature that is older or newer than this. */
const MAX_CLOCK_SKEW_MS = 15 * 60_000;
const REGION_ERRORS =
  /^(PermanentRedirect|TemporaryRedirect|AuthorizationHeaderMalformed|InvalidRegion(Name)?|IllegalLocationConstraintException)$/;

function explain(answer: StoreAnswer, { bucket, endpoint }: S3Settings, region: string): Explanation {
  const { status, name, text, headers } = answer;
  const skew = Date.now() - Date.parse(headers.date ?? '');
  if (name === 'RequestTimeTooSkewed' || (status === 403 && Math.abs(skew) > MAX_CLOCK_SKEW_MS)) {
    const amount = `${formatDuration(Math.round(Math.abs(skew) / 60_000) * 60_000)} ${skew > 0 ? 'ahead of' : 'behind'}`;
    return [
      'wrong-clock',
      `this machine's clock is ${Math.abs(skew) > 60_000 ? amount : 'too far from'} the store's`,
    ];
  }
  const isElsewhere = answer.region !== undefined && answer.region !== region;
  if (isElsewhere && (REGION_ERRORS.test(name) || status === 301 || (status === 400 && name === '')))
    return [
      'wrong-region',
      `the bucket ${bucket} is in the region ${answer.region}, not ${region}`,
      `Set \`region: ${answer.region}\` on the site, or pass --region ${answer.region}.`,
    ];
  if (REGION_ERRORS.test(name) && /region|endpoint/i.test(text))
    return ['wrong-region', `the store does not have the bucket ${bucket} in the region ${region}`];
  if (name === 'NoSuchBucket' || name === 'InvalidBucketName')
    return ['no-bucket', `${endpoint ?? 'AWS'} has no bucket named ${bucket}`];
  if (/HTTP request to an HTTPS server|plain HTTP request/i.test(text))
    return ['handshake-failed', 'the store speaks only HTTPS', 'Start `endpoint` with https://.'];
  const known = (Object.hasOwn(BY_NAME, name) ? BY_NAME[name] : undefined) ?? BY_STATUS[status];
  // A 404 from something that is not a store must not pass for a missing file.
  if (known && (status !== 404 || name !== 'NotS3')) return known;
  // A 503 to HEAD does not give its cause. Throttling is by far the most common one.
  if (status === 503 && name === '') return THROTTLED;
  // AWS answers 200 at once to a copy or a join, and sends blanks while it works. It may then break off.
  const isBrokenOff = status === 200 && (name !== 'NotS3' || /^(<\?xml[^>]*>)?\s*$/.test(text));
  if (status >= 500 || isBrokenOff) return ['server-busy', 'the store has a fault'];
  if (name === 'NotS3')
    return ['handshake-failed', 'the answer is not that of an S3 store', 'Check `endpoint`, and its port.'];
  return ['refused', `the store refused${text && `: ${text.replace(/\.$/, '')}`}`];
}

/** The fields of the errors that the SDK throws. */
interface SdkError extends Error {
  readonly Code?: string;
  readonly Region?: string;
  readonly $responseBodyText?: string;
  readonly $response?: { readonly statusCode: number; readonly headers: Record<string, string> };
}

function toAnswer(error: SdkError, hasBody: boolean): StoreAnswer | undefined {
  if (!error.$response) return undefined;
  const { statusCode: status, headers } = error.$response;
  const text = error.$responseBodyText ?? (error.Code ? error.message : '');
  return {
    status,
    name: error.Code ?? (hasBody ? 'NotS3' : ''),
    text: text.replace(/\s+/g, ' ').slice(0, 300),
    headers,
    region: headers['x-amz-bucket-region'] ?? error.Region ?? /expecting '([\w-]+)'/.exec(text)?.[1],
  };
}

/** The request that failed. `doing` completes the message "Cannot …". */
export interface FailedRequest {
  readonly site: Site;
  readonly region: string;
  readonly doing: string;
  /** False for HEAD, whose answer never has a body. */
  readonly hasBody: boolean;
}

const isAboutAddress = ({ code, cure }: TowlineError): boolean =>
  ['unreachable', 'host-not-found', 'handshake-failed'].includes(code) && cure === ERROR_KINDS[code].cure;

/** Converts an error of the network, or of reading a response's body. */
export function explainNetworkError(error: unknown, site: Site, doing: string): TowlineError {
  // The usual cures speak of the host and port in `url`, which here names only the bucket.
  if (error instanceof TowlineError && isAboutAddress(error))
    return new TowlineError(error.code, error.message, {
      cure: 'Check the scheme, host and port in `endpoint`, and that the store can be reached from this machine.',
    });
  if (error instanceof TowlineError)
    return error.message.startsWith('no answer')
      ? error.reworded(`Cannot ${doing}: ${error.message}`)
      : error;
  if (systemErrorCode(error)?.startsWith('ERR_SSL')) return explainTlsError(error, site);
  if (systemErrorCode(error)?.startsWith('HPE_'))
    return new TowlineError('protocol-error', `Cannot ${doing}: the answer is not HTTP`, {
      cure: 'Check `endpoint`, and its port.',
    });
  return fromSystemError(error, doing, 'connection-lost');
}

/** Converts whatever the SDK has thrown. Its error is not kept as the cause, as it may hold the request's signature. */
export function explainError(error: unknown, { site, region, doing, hasBody }: FailedRequest): TowlineError {
  const isNetwork = error instanceof TowlineError || systemErrorCode(error) !== undefined;
  if (isNetwork || !(error instanceof Error)) return explainNetworkError(error, site, doing);
  const answer = toAnswer(error, hasBody);
  if (!answer)
    return new TowlineError('refused', `Cannot use ${describeSite(site)}: ${messageOf(error)}`, {
      cure: "Check the site's `url`, `endpoint` and `region`.",
    });
  const [code, reason, cure] = explain(answer, site.s3 as S3Settings, region);
  const label = answer.name === '' || answer.name === 'NotS3' ? `HTTP ${answer.status}` : answer.name;
  const retryAfter = Math.min(Number(answer.headers['retry-after']) * 1000, MAX_RETRY_AFTER_MS) || undefined;
  const what = 'wholeSite' in ERROR_KINDS[code] ? `use ${describeSite(site)}` : doing;
  return new StoreError(code, `Cannot ${what}: ${reason} (${label})`, answer, { cure, retryAfter });
}
