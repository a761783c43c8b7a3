import type { Command } from 'commander';

/** Adds connection flags such as --key and --proxy, for a location that is a URL rather than a named site. */
export function withSiteFlags(command: Command): Command {
  return command
    .optionsGroup('For a location that is a URL (its password may be in TOWLINE_PASSWORD):')
    .option('--key <file>', 'a private SSH key (its passphrase may be in TOWLINE_PASSPHRASE)')
    .option('--known-hosts <file>', 'trusted SSH host keys')
    .option('--host-key <fingerprint>', 'the only SSH host key to accept')
    .option('--ca <file>', 'certificate authorities to trust')
    .option('--endpoint <url>', 'the URL of an S3 store (default: AWS_ENDPOINT_URL, or else AWS)')
    .option('--region <name>', "an S3 bucket's region (default: AWS_REGION)")
    .option('--proxy <url>', 'a SOCKS or HTTP proxy')
    .option('--connections <number>', 'the most connections at once (default: 4, and 8 for S3)')
    .option('--timeout <duration>', 'how long the server may stay silent (default: 30s)')
    .option('--no-pipeline', 'send one request at a time')
    .optionsGroup('Options:');
}
