// The real servers, each started on demand on a free port. All serve the lab's root folder.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { CACHE } from './install.js';
import { FAR_HOST, inLab, USER } from './sandbox.js';

const binary = (name) => join(CACHE, 'usr/sbin', name);

const vsftpd =
  (...extra) =>
  ({ host, port, config }) => [
    binary('vsftpd'),
    config(
      `listen=YES listen_address=${host} listen_port=${port} anonymous_enable=NO local_enable=YES write_enable=YES
    local_umask=022 chroot_local_user=YES allow_writeable_chroot=YES secure_chroot_dir=${inLab('empty')}
    pam_service_name=other seccomp_sandbox=NO isolate=NO isolate_network=NO max_per_ip=0 delay_failed_login=0
    ssl_enable=YES require_ssl_reuse=YES force_local_logins_ssl=NO force_local_data_ssl=NO ssl_ciphers=HIGH
    rsa_cert_file=${inLab('tls.pem')} ascii_upload_enable=YES ascii_download_enable=YES`
        .split(/\s+/)
        .concat(extra),
    ),
  ];

const proftpd =
  (...extra) =>
  ({ host, port, config, folder }) => [
    binary('proftpd'),
    '-n',
    '-c',
    config([
      `ModulePath ${CACHE}/usr/lib/proftpd`,
      ...['tls', 'digest', 'sftp'].map((name) => `LoadModule mod_${name}.c`),
      `ServerType standalone; DefaultServer on; DefaultAddress ${host}; SocketBindTight on; Port ${port}; UseIPv6 off
    UseReverseDNS off; PidFile ${folder}/pid; ScoreboardFile ${folder}/scores; DelayEngine off; User nobody; Group nogroup
    AuthOrder mod_auth_unix.c; WtmpLog off; TransferLog none; DefaultRoot ~; AllowOverwrite on`.replace(
        /; /g,
        '\n',
      ),
      ...extra,
    ]),
  ];

const proftpdTls = () => [
  'TLSEngine on',
  'TLSProtocol TLSv1.2 TLSv1.3',
  `TLSRSACertificateFile ${inLab('tls.crt')}`,
  `TLSRSACertificateKeyFile ${inLab('tls.key')}`,
];
const RESTARTS = ['AllowStoreRestart on', 'AllowRetrieveRestart on'];

const pureFtpd = ({ host, port, folder }) => [
  binary('pure-ftpd'),
  '-S',
  `${host},${port}`,
  ...'-l unix -A -E -H -Y 1 -L 2000:8 -2'.split(' '),
  inLab('tls.pem'),
  '-g',
  `${folder}/pid`,
];

// In sshd_config the first value of a key counts.
const openssh =
  (...first) =>
  ({ host, port, config, hostKey = 'host_key' }) => [
    binary('sshd'),
    '-D',
    '-e',
    '-f',
    config([
      ...first,
      `ListenAddress ${host}:${port}; HostKey ${inLab(hostKey)}; PidFile none; AuthorizedKeysFile ${inLab('authorized_keys')}
    StrictModes no; PasswordAuthentication yes; KbdInteractiveAuthentication no; UsePAM no; AllowUsers ${USER.name}
    MaxStartups 100; Subsystem sftp internal-sftp; ForceCommand internal-sftp`.replace(/; /g, '\n'),
    ]),
  ];

const nginx =
  (secure) =>
  ({ host, port, config, folder, more = '' }) => [
    binary('nginx'),
    '-e',
    `${folder}/log`,
    '-c',
    config([
      `daemon off; user ${USER.name}; pid ${folder}/pid; events {} http { access_log off;`,
      ...['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
        (kind) => `${kind}_temp_path ${folder}/${kind};`,
      ),
      `server { listen ${host}:${port} ${secure ? 'ssl' : ''}; root ${inLab('root')}; ${more}`,
      `ssl_certificate ${inLab('tls.crt')}; ssl_certificate_key ${inLab('tls.key')}; } }`,
    ]),
  ];

const KINDS = {
  vsftpd: ['ftp', vsftpd()],
  'vsftpd-tls': ['ftpes', vsftpd()],
  'vsftpd-implicit': ['ftps', vsftpd('implicit_ssl=YES')],
  'vsftpd-two-connections': ['ftp', vsftpd('max_per_ip=2')],
  'vsftpd-slow': ['ftp', vsftpd('local_max_rate=4000000')],
  'vsftpd-bare': ['ftp', vsftpd('mdtm_write=NO', 'cmds_denied=EPSV,FEAT,SIZE,MDTM,REST,APPE,RNFR')],
  'vsftpd-no-times': ['ftp', vsftpd('mdtm_write=NO')],
  'vsftpd-drop-box': ['ftp', vsftpd('dirlist_enable=NO', 'download_enable=NO')],
  'vsftpd-active-only': ['ftp', vsftpd('pasv_enable=NO')],
  'vsftpd-no-prot': ['ftpes', vsftpd('cmds_denied=PROT')],
  'vsftpd-tls-only': ['ftp', vsftpd('force_local_logins_ssl=YES')],
  'vsftpd-impatient': ['ftp', vsftpd('idle_session_timeout=1')],
  proftpd: ['ftp', proftpd('DigestEngine on', 'DigestCache off', ...RESTARTS)],
  'proftpd-tls': ['ftpes', (at) => proftpd(...proftpdTls(), ...RESTARTS)(at)],
  'proftpd-no-restart': ['ftp', proftpd()],
  'proftpd-one-login': ['ftp', proftpd('MaxClientsPerUser 1 "Login incorrect"')],
  'proftpd-sftp': [
    'sftp',
    (at) => proftpd('SFTPEngine on', `SFTPHostKey ${inLab('host_key')}`, ...RESTARTS)(at),
  ],
  'pure-ftpd': ['ftp', pureFtpd],
  'pure-ftpd-tls': ['ftpes', pureFtpd],
  openssh: ['sftp', openssh()],
  'openssh-key-and-password': ['sftp', openssh('AuthenticationMethods publickey,password')],
  'openssh-interactive': [
    'sftp',
    openssh('UsePAM yes', 'KbdInteractiveAuthentication yes', 'AuthenticationMethods keyboard-interactive'),
  ],
  'openssh-no-setstat': ['sftp', openssh('ForceCommand internal-sftp -P setstat,fsetstat')],
  'openssh-plain-rename': ['sftp', openssh('ForceCommand internal-sftp -P posix-rename')],
  nginx: ['http', nginx(false)],
  'nginx-tls': ['https', nginx(true)],
};

export async function freePort() {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await new Promise((resolve) => probe.close(resolve));
  return port;
}

/** `far` puts it behind the delay line. */
export async function startServer(kind, { far = false, port: wantedPort, ...options } = {}) {
  const [scheme, commandFor] = KINDS[kind];
  const [host, port] = [far ? FAR_HOST : '127.0.0.1', wantedPort ?? (await freePort())];
  const folder = mkdtempSync(inLab(`${kind}-`));
  const config = (lines) => {
    writeFileSync(join(folder, 'config'), `${lines.join('\n')}\n`);
    return join(folder, 'config');
  };
  const where = far ? ['ip', 'netns', 'exec', 'far'] : ['env'];
  const log = openSync(join(folder, 'log'), 'a');
  const child = spawn(
    where[0],
    [...where.slice(1), ...commandFor({ host, port, config, folder, ...options })],
    {
      stdio: ['ignore', log, log],
    },
  );
  const ended = once(child, 'exit');
  const readLog = () => readFileSync(join(folder, 'log'), 'utf8');
  // A probing connection would count against a server's limit, so ask the kernel.
  const listens = () =>
    execFileSync(where[0], [...where.slice(1), 'ss', '-Hltn', `src ${host}:${port}`]).length > 0;
  for (let tries = 0; !listens(); tries++) {
    if (child.exitCode !== null || tries > 1000) throw new Error(`${kind} did not start: ${readLog()}`);
    await sleep(10);
  }
  const stop = async () => {
    child.kill();
    await ended;
  };
  return { kind, scheme, host, port, stop, readLog };
}
