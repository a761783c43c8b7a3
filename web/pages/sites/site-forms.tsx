import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { formatDuration } from '../../../src/text/format.js';
import { percentDecode } from '../../../src/text/percent.js';
import { ActionButton } from '../../components/action.js';
import { Dialog, FormField, getFormText } from '../../components/dialog.js';
import { ResourceView, Notice, Select, Table, ErrorNotice } from '../../components/layout.js';
import { StatusBadge } from '../../components/status.js';
import { HintText, formatCount } from '../../components/text.js';
import type { SiteTest, SiteView } from '../../state/api-types.js';
import { encodePath, callApi, toFailure, upload } from '../../state/api.js';
import { useRequest } from '../../state/resource.js';
import { refresh } from '../../state/server-events.js';
import { invalidateListings } from '../browser/folders.js';
import { joinS3Settings, S3Fields, splitS3Settings } from './s3-fields.js';

const SCHEMES = [
  ['sftp', 'SFTP'],
  ['ftpes', 'FTP with TLS'],
  ['ftps', 'FTP with implicit TLS'],
  ['ftp', 'FTP, unencrypted'],
  ['https', 'HTTPS or WebDAV'],
  ['http', 'HTTP, unencrypted'],
  ['s3', 'S3'],
  ['local', 'A local folder'],
] as const;

const NEW_SITE: SiteView = {
  name: '',
  url: 'sftp://',
  group: '',
  notes: '',
  local: '',
  bookmarks: [],
  settings: '',
  has_password: false,
  version: '',
};

interface Address {
  scheme: string;
  host: string;
  port: string;
  user: string;
  folder: string;
  password?: string;
}

function parseAddress(url: string): Address {
  const [, scheme, user = '', password, host = '', port = '', path = ''] =
    /^\s*(\w+):\/\/(?:([^:/]*)(?::([^/]*|(?!\d*\/)[^@]*))?@)?(\[.*?\]|[^:/]*)(?::(\d*))?(.*?)\s*$/.exec(
      url,
    ) ?? [];
  if (!scheme) return { scheme: 'local', host: '', port: '', user: '', folder: url };
  const folder = percentDecode(path.replace(/^s3$/i.test(scheme) ? /^\// : /^\/(~\/?|$)/, ''));
  return {
    scheme: scheme.toLowerCase().replace(/^(ssh|scp)$/, 'sftp'),
    host,
    port,
    user: percentDecode(user),
    folder,
    password: password && percentDecode(password),
  };
}

function formatUrl({ scheme, host, port, user, folder }: Address): string {
  if (scheme === 'local') return folder;
  if (scheme === 's3') return `s3://${host.trim()}${folder.replace(/^\/*(?=.)/, '/').replace(/%/g, '%25')}`;
  const path =
    folder === '/'
      ? '/.'
      : folder === '' || folder.startsWith('/')
        ? folder
        : `/${scheme.startsWith('http') ? '' : '~/'}${folder}`;
  return `${scheme}://${user && `${encodeURIComponent(user)}@`}${host.trim()}${port && `:${port}`}${path.replace(/[%?#]/g, encodeURIComponent)}`;
}

function parseBookmarks(text: string, before: SiteView['bookmarks']): SiteView['bookmarks'] {
  return text.split('\n').flatMap((line) => {
    const [, name = line.trim(), remote = name] = /^\s*(.*?)\s*=\s*(.*?)\s*$/.exec(line) ?? [];
    return line.trim() === '' ? [] : { ...before.find((mark) => mark.name === name), name, remote };
  });
}

export function SiteForm({ site = NEW_SITE }: { site?: SiteView }): VNode {
  const [address, setAddress] = useState(parseAddress(site.url));
  const [isNew, isS3] = [site === NEW_SITE, address.scheme === 's3'];
  const [s3Values, otherSettings] = /^s3:/i.test(site.url)
    ? splitS3Settings(site.settings)
    : [{}, site.settings];
  const bindInput = (key: keyof Address): { value: string; onInput: (event: Event) => void } => ({
    value: address[key] ?? '',
    onInput: (event) => {
      const { value } = event.currentTarget as HTMLInputElement;
      const isPasted =
        key === 'host' && /^\s*\w+:\/\/[^/]/.test(value) && value.length > address.host.length + 1;
      setAddress(isPasted ? parseAddress(value) : { ...address, [key]: value });
    },
  });
  function save(form: FormData): Promise<unknown> {
    const [name = '', group, notes, local, settings, bookmarksText = ''] = [
      'name',
      'group',
      'notes',
      'local',
      'settings',
      'bookmarks',
    ].map((key) => getFormText(form, key));
    const password = form.has('forget') ? '' : address.password || undefined;
    const url = address.host.includes('://') ? address.host : formatUrl(address);
    const body = {
      name: name.trim() || address.host,
      url,
      password,
      group,
      notes,
      local,
      settings: isS3 ? joinS3Settings(form, settings) : settings,
      bookmarks: parseBookmarks(bookmarksText, site.bookmarks),
    };
    return isNew
      ? callApi('POST', 'sites', body)
      : callApi('PUT', encodePath`sites/${site.name}`, { ...body, version: site.version });
  }
  return (
    <Dialog title={isNew ? 'Add a site' : `Edit ${site.name}`} submit={['Save', save]}>
      {address.scheme !== 'local' && (
        <FormField label={isS3 ? 'Bucket' : 'Host'} hint="Paste a URL here to fill in the form.">
          <input {...bindInput('host')} required autofocus autocomplete="off" spellcheck={false} />
        </FormField>
      )}
      <div class="pairs">
        <FormField label="Protocol">
          <Select
            label="Protocol"
            value={address.scheme}
            options={SCHEMES}
            onChange={(scheme) => setAddress({ ...address, scheme })}
          />
        </FormField>
        {isS3 ? (
          <S3Fields values={s3Values} />
        ) : (
          <>
            <FormField label="Port">
              <input {...bindInput('port')} inputMode="numeric" pattern="\d*" placeholder="The usual one" />
            </FormField>
            <FormField label="User">
              <input {...bindInput('user')} autocomplete="off" />
            </FormField>
          </>
        )}
        <FormField label={isS3 ? 'Secret key' : 'Password'}>
          <input
            {...bindInput('password')}
            type="password"
            autocomplete="new-password"
            placeholder={site.has_password ? 'Unchanged' : ''}
          />
        </FormField>
        <FormField label="Name in rules">
          <input name="name" defaultValue={site.name} placeholder={address.host} />
        </FormField>
        <FormField label="Group">
          <input name="group" defaultValue={site.group} />
        </FormField>
        <FormField label={isS3 ? 'Prefix' : 'Remote folder'}>
          <input {...bindInput('folder')} placeholder={isS3 ? 'The whole bucket' : 'The login folder'} />
        </FormField>
        <FormField label="Local folder">
          <input name="local" defaultValue={site.local} />
        </FormField>
      </div>
      {site.has_password && (
        <label>
          <input type="checkbox" name="forget" /> Forget the {isS3 ? 'secret key' : 'password'}
        </label>
      )}
      <FormField
        label="More settings"
        hint={`Any key of a site, one on each line, such as ${isS3 ? '“profile: work”' : '“key: ~/.ssh/id_ed25519” or “mode: active”'}.`}
      >
        <textarea name="settings" rows={3} defaultValue={otherSettings} spellcheck={false} />
      </FormField>
      <div class="pairs">
        <FormField label="Bookmarks">
          <textarea
            name="bookmarks"
            rows={2}
            placeholder="Inbox = /in"
            defaultValue={site.bookmarks.map(({ name, remote }) => `${name} = ${remote}`).join('\n')}
          />
        </FormField>
        <FormField label="Notes">
          <textarea name="notes" rows={2} defaultValue={site.notes} />
        </FormField>
      </div>
    </Dialog>
  );
}

export function CopySite({ name }: { name: string }): VNode {
  return (
    <Dialog
      title={`Copy ${name}`}
      submit={[
        'Copy',
        (form) => callApi('POST', encodePath`sites/${name}/copy`, { name: getFormText(form, 'name').trim() }),
      ]}
    >
      <FormField label="Name of the copy">
        <input name="name" defaultValue={`${name} copy`} required autofocus />
      </FormField>
    </Dialog>
  );
}

export function ImportSites(): VNode {
  const [result, setResult] = useState<{ added: number; remarks: string[] }>();
  async function send(file: File | undefined): Promise<void> {
    if (file)
      setResult(
        await upload<NonNullable<typeof result>>('sites.import', file).catch((error: unknown) => ({
          added: 0,
          remarks: [toFailure(error).message, toFailure(error).cure],
        })),
      );
    refresh();
  }
  return (
    <Dialog title="Import sites">
      <FormField
        label="File"
        hint="FileZilla's sitemanager.xml, WinSCP.ini, an ssh config, a .netrc, a CSV, or a backup of sites."
      >
        <input type="file" autofocus onChange={({ currentTarget }) => void send(currentTarget.files?.[0])} />
      </FormField>
      {result && (
        <Notice
          tone={result.added > 0 ? 'good' : 'warn'}
          title={`Added ${formatCount(result.added, 'site')}.`}
        >
          {result.remarks.map((remark) => (
            <p>
              <HintText text={remark} />
            </p>
          ))}
        </Notice>
      )}
    </Dialog>
  );
}

const STAGE_LABELS: Partial<Record<string, string>> = { connect: 'connection', data: 'data connection' };

export function TestSite({ name }: { name: string }): VNode {
  const [reloadKey, setReloadKey] = useState(0);
  const [write, setWrite] = useState(false);
  const result = useRequest<SiteTest>(
    'POST',
    encodePath`sites/${name}/test?write=${String(write)}`,
    undefined,
    reloadKey,
  );
  return (
    <Dialog title={`Test of ${name}`} wide>
      <ResourceView from={result}>
        {({ stages }) => {
          const { error, identity } = stages.at(-1) ?? {};
          const accept = identity && (
            <ActionButton
              label={identity.changed ? 'Trust the new one' : 'Trust it'}
              variant={identity.changed ? 'danger' : 'primary'}
              onPress={() =>
                callApi('POST', 'trusted', identity).then(() => {
                  invalidateListings();
                  setReloadKey(reloadKey + 1);
                })
              }
            />
          );
          return (
            <>
              <Table
                columns={[
                  ['Stage', 'w-l'],
                  ['Result', ''],
                  ['Time', 'wide figure w-s'],
                ]}
              >
                {stages.map(({ stage, state, detail, duration }) => (
                  <tr key={stage}>
                    <td>
                      <StatusBadge
                        of={{ ok: 'succeeded', warning: 'degraded', failed: 'failed' }[state]}
                        label={STAGE_LABELS[stage] ?? stage}
                      />
                    </td>
                    <td class="name">{state === 'failed' ? 'failed' : <HintText text={detail} />}</td>
                    <td class="wide figure">{formatDuration(duration)}</td>
                  </tr>
                ))}
              </Table>
              {!write && stages.some(({ stage, state }) => stage === 'login' && state === 'ok') && (
                <p>
                  <ActionButton label="Try a small file" onPress={() => setWrite(true)} />{' '}
                  <span class="aside">
                    It is written, renamed, read and deleted, to learn what the server allows.
                  </span>
                </p>
              )}
              {error && (
                <ErrorNotice
                  error={
                    identity ? { ...error, cure: error.cure.replace(/, run: .*/, ', trust it.') } : error
                  }
                  actions={accept}
                />
              )}
            </>
          );
        }}
      </ResourceView>
    </Dialog>
  );
}
