import type { SFTPWrapper } from 'ssh2';

/** What ssh2 does not publish. All use of it is here, a test pins it, and everything works without it, only slower. */
interface Internals {
  _maxReadLen?: number;
  _maxWriteLen?: number;
  _extensions?: Record<string, string>;
  _protocol?: { channelWindowAdjust?: (channel: number, bytes: number) => void };
  outgoing?: { id: number };
}

/** Every server must take packets of 34,000 bytes (draft-ietf-secsh-filexfer-02, 3). */
const SAFE_REQUEST = 31_952;
const LARGEST_REQUEST = 255 * 1024;

/** ssh2 would split a larger request, and send the parts one round trip apart. */
export function largestRequests(sftp: SFTPWrapper): { read: number; write: number } {
  const { _maxReadLen: read = SAFE_REQUEST, _maxWriteLen: write = SAFE_REQUEST } = sftp as Internals;
  return { read: Math.min(read, LARGEST_REQUEST), write: Math.min(write, LARGEST_REQUEST) };
}

export function offers(sftp: SFTPWrapper, extension: string): boolean {
  return (sftp as Internals)._extensions?.[extension] !== undefined;
}

/** Lets the server send more in a round trip than ssh2's 1 to 2 MiB. */
export function widenWindow(sftp: SFTPWrapper, bytes: number): void {
  const { _protocol: protocol, outgoing } = sftp as Internals;
  if (outgoing) protocol?.channelWindowAdjust?.(outgoing.id, bytes);
}

export const extensionsOf = (sftp: SFTPWrapper): string[] =>
  Object.keys((sftp as Internals)._extensions ?? {});
