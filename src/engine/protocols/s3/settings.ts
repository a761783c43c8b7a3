// The settings of an S3 site. This module does not load the AWS SDK.

/** The headers that objects get when their path matches a mask. */
export interface ObjectHeaderRule {
  readonly mask: string;
  /** The values by header name. The names are in lower case. */
  readonly headers: Readonly<Record<string, string>>;
  /** Tests a path that is relative to the site's prefix. */
  matches(relative: string): boolean;
}

/** The settings of a site that only apply to S3. The site's `host` and `port` are those of the endpoint. */
export interface S3Settings {
  readonly bucket: string;
  /** The store's URL, with no slash at the end. Undefined means AWS. */
  readonly endpoint?: string;
  /** Undefined if nothing names one. The region is then learned from the store. */
  readonly region?: string;
  /** If true, the bucket is named in the path of each request instead of in the host name. */
  readonly pathStyle: boolean;
  /** Without a key, the AWS SDK looks for credentials in its usual places. */
  readonly accessKey?: string;
  readonly secretKey?: string;
  readonly sessionToken?: string;
  readonly profile?: string;
  /** False if the store has ETags that look like MD5 hashes but are not. */
  readonly verifyEtag: boolean;
  /** `root` is the site's prefix, as an absolute path. */
  readonly objectHeaders?: { readonly root: string; readonly rules: readonly ObjectHeaderRule[] };
}

/** The headers that can be stored with an object, each with the name of its parameter in the SDK. */
export const OBJECT_HEADERS = {
  'cache-control': 'CacheControl',
  'content-disposition': 'ContentDisposition',
  'content-encoding': 'ContentEncoding',
  'content-language': 'ContentLanguage',
  'content-type': 'ContentType',
  'x-amz-acl': 'ACL',
  'x-amz-server-side-encryption': 'ServerSideEncryption',
  'x-amz-server-side-encryption-aws-kms-key-id': 'SSEKMSKeyId',
  'x-amz-storage-class': 'StorageClass',
  'x-amz-website-redirect-location': 'WebsiteRedirectLocation',
} as const;

/** Starts the name of each header that holds a user's own metadata. */
export const METADATA_PREFIX = 'x-amz-meta-';

/** The names of the metadata that Towline stores with an object. */
export const OWN_METADATA = {
  /** The source's modification time, in seconds since the epoch. rclone uses the same name and form. */
  time: 'mtime',
  /** The content's SHA-256 and MD5. The MD5 ties the SHA-256 to the ETag. */
  hashes: 'towline-hashes',
  /** See `WriteRequest.id`. */
  id: 'towline-id',
} as const;

/** True if a request to one site's bucket can name an object in the other's, as a copy on the server must. */
export function isSameStore(a: S3Settings | undefined, b: S3Settings | undefined): boolean {
  if (!a || !b) return false;
  return a.endpoint === b.endpoint && a.accessKey === b.accessKey && a.profile === b.profile;
}
