/** The meaning of an error code, and the defaults for errors that have it. */
export interface ErrorKind {
  readonly meaning: string;
  /** Advice on what the user should do. An individual error can override it. */
  readonly cure: string;
  /** True if the same work may succeed later without any change, so that it is worth retrying. */
  readonly retry?: true;
  /** True if every other file for the same site would fail in the same way. */
  readonly wholeSite?: true;
}

export const ERROR_KINDS = {
  'host-not-found': {
    meaning: 'The host name does not resolve.',
    cure: "Check the spelling of the host in the site's url, and this machine's DNS.",
    retry: true,
    wholeSite: true,
  },
  unreachable: {
    meaning: 'No connection to the server could be made.',
    cure: "Check that the server is running, and that the host and port in the site's url are right.",
    retry: true,
    wholeSite: true,
  },
  'too-many-connections': {
    meaning: 'The server will not take another connection.',
    cure: "Wait, or lower the site's `connections`.",
    retry: true,
    wholeSite: true,
  },
  'connection-lost': {
    meaning: 'The connection ended in the middle of the work.',
    cure: "Try again. If it keeps happening, look at the server's log and at firewalls on the way.",
    retry: true,
  },
  timeout: {
    meaning: 'The server stopped answering.',
    cure: "Try again. If the server is merely slow, raise the site's `timeout`.",
    retry: true,
  },
  'data-connection': {
    meaning: 'An FTP data connection could not be opened, or broke.',
    cure: "Check that firewalls let this machine reach the server's passive ports.",
    retry: true,
  },
  'server-busy': {
    meaning: 'The server reported a passing fault.',
    cure: "Try again later. If it lasts, ask the server's administrator.",
    retry: true,
  },
  throttled: {
    meaning: 'An S3 store asks for fewer requests. Towline waits, and goes on by itself.',
    cure: "Try again later, or lower the site's `connections`.",
    retry: true,
  },
  'login-refused': {
    meaning: 'The server did not accept the user, password or key.',
    cure: "Check the site's user, password and key.",
    wholeSite: true,
  },
  'bad-credential-file': {
    meaning: 'A key, certificate or known_hosts file cannot be used.',
    cure: 'Check the path, the format and the passphrase.',
    wholeSite: true,
  },
  'host-key-unknown': {
    meaning: "The server's SSH host key has not been trusted yet.",
    cure: 'Check the fingerprint, then accept it with `towline trust`.',
    wholeSite: true,
  },
  'host-key-changed': {
    meaning: "The server's SSH host key is not the trusted one, or is revoked.",
    cure: "Ask the server's administrator whether the key was replaced.",
    wholeSite: true,
  },
  'certificate-untrusted': {
    meaning: "The server's TLS certificate is not trusted.",
    cure: 'Check the fingerprint, then accept it with `towline trust`.',
    wholeSite: true,
  },
  'handshake-failed': {
    meaning: 'No encrypted connection could be agreed.',
    cure: 'Check the scheme and port: ftpes:// is explicit TLS (21), ftps:// implicit TLS (990), sftp:// SSH (22).',
    wholeSite: true,
  },
  'no-bucket': {
    meaning: 'An S3 store has no bucket of that name.',
    cure: "Check the bucket's name in `url`, and `endpoint`. Towline does not create buckets.",
    wholeSite: true,
  },
  'wrong-region': {
    meaning: 'An S3 bucket is in another region than the site says.',
    cure: "Set `region` to the bucket's region, which the store's console shows.",
    wholeSite: true,
  },
  'wrong-clock': {
    meaning: "An S3 store refuses requests, because this machine's clock is too far from its own.",
    cure: "Set this machine's clock, and keep it right with NTP.",
    wholeSite: true,
  },
  archived: {
    meaning: 'An S3 object is in an archive storage class, such as Glacier, and cannot be read.',
    cure: "Restore it in the store's console or with `aws s3api restore-object`, which can take hours, or leave it out with `exclude`.",
  },
  'not-found': {
    meaning: 'A file or folder does not exist.',
    cure: 'Check the path or URL. If it is on a share, check that this is mounted.',
  },
  'permission-denied': {
    meaning: 'The account may not do this.',
    cure: 'Check the path, and give the account the right to read or write there.',
  },
  'disk-full': {
    meaning: 'The disk is full, or a quota is used up.',
    cure: 'Free some space or raise the quota.',
  },
  'in-the-way': {
    meaning: 'A folder stands where a file should be, or a file where a folder should be.',
    cure: 'Move it away, or choose another destination.',
  },
  'bad-name': {
    meaning: 'A name cannot be used safely.',
    cure: 'Rename the file, or leave it out with `exclude`.',
  },
  'name-collision': {
    meaning: 'Two files would get the same name, or a file would replace itself.',
    cure: 'Change `to` or `as` so that each file has a place of its own, or set `overwrite: rename`.',
  },
  unsupported: {
    meaning: 'The server or protocol cannot do this.',
    cure: 'Use another protocol, or leave out the option that needs it.',
  },
  refused: {
    meaning: 'The server refused, and gave no clearer cause.',
    cure: "Check the path, the account's rights and the free space; the server's log has the cause.",
  },
  'protocol-error': {
    meaning: "The server's answer makes no sense.",
    cure: 'Check that the scheme and port belong together. If they do, try `pipeline: false` on the site.',
    retry: true,
  },
  fallback: {
    meaning: 'The server cannot take a faster method. Towline goes on with a slower one by itself.',
    cure: 'If this ends a run, set `pipeline: false` on the site.',
    retry: true,
  },
  'listing-incomplete': {
    meaning: 'A folder could not be listed in full.',
    cure: "Check the folder's rights and names, leave out an unusable name with `exclude`, or, if a server cuts the listing short, raise its limit or split the folder.",
  },
  'delete-guard': {
    meaning:
      'A sync would delete too much, or one of its sides looks empty, unmounted or restored from a backup. Nothing was changed.',
    cure: 'Look at the plan with --dry-run. If it is right, pass --force or approve the run.',
  },
  'edit-guard': {
    meaning:
      'A sync with `on_edit` would replace or delete a file that someone else has changed at the destination. Nothing was changed.',
    cure: 'Copy what you want to keep into the source. To overwrite the rest, pass --force or approve the run.',
  },
  'destination-changed': {
    meaning: 'A file changed after a sync had looked at it, and was left alone.',
    cure: 'Sync again.',
    retry: true,
  },
  'source-changed': {
    meaning: 'The file changed while it was being read.',
    cure: 'Try again when the file is finished; `min_age` leaves out files that are still being written.',
    retry: true,
  },
  'verify-failed': {
    meaning: 'The copy differs from its source, and was discarded.',
    cure: "Try again. If it keeps happening, check the server's disk and quota.",
    retry: true,
  },
  'taken-by-server': {
    meaning:
      'The server took a file away under its partial name, as soon as it was written. It is not sent again, and other uploads to the site wait.',
    cure: 'Set `atomic: false` on the site, so that files are written under their real names.',
    wholeSite: true,
  },
  'file-rescued': {
    meaning:
      'A server handed a file out once, and it could not be delivered. It is saved in the folder `rescued` of the data folder.',
    cure: 'Fix the cause. A rule sends the saved file with its next retry; after a single command, send it yourself.',
  },
  'not-a-feed': {
    meaning: 'What came is not an RSS or Atom feed, or not a whole one.',
    cure: 'Check the address, and whether the feed needs a login. `towline feed URL` shows what Towline reads.',
    retry: true,
  },
  'not-media': {
    meaning: 'A page, a message or some other file came where audio or video should be.',
    cure: 'Open it to see what it is. A private feed may need `user` and `password`.',
    retry: true,
  },
  'private-address': {
    meaning: 'A feed on a public address points at this machine or its private network.',
    cure: 'If you trust the feed with that, set `allow_private: true` on its trigger.',
  },
  'bad-archive': {
    meaning: 'An archive is damaged, is no archive, or has an entry that would leave its folder.',
    cure: 'Ask the sender for it again. Nothing of it was extracted.',
  },
  'wrong-key': {
    meaning: 'The password, passphrase or key does not open the file.',
    cure: 'Check it, and ask the sender what the file was encrypted for.',
  },
  'bad-message': {
    meaning: 'An OpenPGP file is damaged or has been tampered with, or is not one.',
    cure: 'Ask the sender for it again, and check that it is transferred as binary. Nothing of it was handed on.',
  },
  'bad-signature': {
    meaning: 'A file is not signed by one of the keys under `public_key`.',
    cure: 'Ask the sender which key they sign with. Nothing of the file was handed on.',
  },
  'program-failed': {
    meaning: 'A program ended with a status that means failure.',
    cure: 'Its output is in the log of the run.',
  },
  'nothing-came': {
    meaning: 'A rule has not succeeded by the time that its `expect` names.',
    cure: "Look at the rule's last runs and at its trigger, and ask whoever should have sent the file.",
  },
  overdue: {
    meaning: "A file has been pending for longer than its rule's `alert_after`.",
    cure: '`towline pending` says why. Fix that, or give the file up with `towline pending --drop`.',
  },
  'file-lost': {
    meaning: 'A program removed or renamed a file that a later step was to send.',
    cure: 'Have the program leave the file where it is, or give the next step a `from` that finds what the program made.',
  },
  duplicate: {
    meaning: 'The rule has already delivered a file with the same content, and has `duplicates: fail`.',
    cure: 'Remove the file, or give it up with `towline pending --drop`. `towline run RULE --force` sends it.',
  },
  'checksum-missing': {
    meaning: 'A step with `verify: checksum` finds no usable checksum file beside a file.',
    cure: 'Ask the sender for NAME.sha256 or NAME.md5. If it comes later, `marker: .sha256` on the trigger waits for it.',
    retry: true,
  },
  'checksum-mismatch': {
    meaning: 'A file does not match the checksum file beside it. No copy of it was kept.',
    cure: 'Ask the sender for both files again.',
    retry: true,
  },
  'too-large': {
    meaning: 'The input is past one of the stated limits.',
    cure: 'Check that it is the right file.',
  },
  'io-error': {
    meaning: 'A local disk or share failed.',
    cure: 'Check the disk or share, and the limit on open files.',
    retry: true,
  },
  template: {
    meaning: 'A template could not be filled in, or gave an unusable path.',
    cure: 'Correct the template, then try it with `towline run RULE --dry-run`.',
  },
  'time-limit': {
    meaning: 'A step or run took longer than its `timeout`.',
    cure: 'Raise `timeout`, or find out why the work is slow.',
    retry: true,
  },
  canceled: { meaning: 'The work was canceled.', cure: 'Run the rule again when you want it done.' },
  interrupted: {
    meaning: 'The work was stopped, and can go on later.',
    cure: 'Start it again: large files resume where they stopped.',
  },
  database: {
    meaning: "A cluster's database cannot be used.",
    cure: 'Check TOWLINE_DATABASE_URL, and that PostgreSQL 13 or later is running there.',
  },
  'vault-locked': {
    meaning: 'The vault cannot be opened.',
    cure: 'Set TOWLINE_VAULT_PASSWORD, or name its key file in TOWLINE_VAULT_KEY_FILE.',
  },
  'data-folder': {
    meaning: 'The data folder is in use, damaged or not writable.',
    cure: 'Check the folder, or name another with --data.',
  },
  'bad-document': {
    meaning: 'A JSON document of the data folder is damaged, missing or too new.',
    cure: 'Fix it, bring it back with `towline restore`, or delete it to do without what it held.',
    wholeSite: true,
  },
  unauthorized: {
    meaning: 'A request came without a valid token.',
    cure: 'Send "Authorization: Bearer TOKEN", or open the link that `towline token --link` prints.',
  },
  forbidden: {
    meaning: 'The token may only read, or the request came from another site or by an unknown name.',
    cure: 'Use the full token. Behind a proxy, give `towline serve` its public address with --url.',
  },
  'too-many-requests': {
    meaning: 'Too many sign-ins have failed, or a webhook is called too often.',
    cure: 'Wait a minute.',
    retry: true,
  },
  conflict: {
    meaning: 'Things are no longer as the request took them to be.',
    cure: 'Look again, and then decide.',
  },
  usage: { meaning: 'The command or the rule file is wrong.', cure: 'See `towline --help`.' },
  internal: { meaning: 'A fault in Towline itself.', cure: 'Please report it, with the log of the run.' },
} as const satisfies Record<string, ErrorKind>;

/** The code that says what kind of failure a `TowlineError` is. */
export type ErrorCode = keyof typeof ERROR_KINDS;
