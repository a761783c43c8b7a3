import type { ComponentChildren, VNode } from 'preact';
import { formatBytes } from '../../../src/text/format.js';
import { Table } from '../../components/layout.js';
import { StatusBadge } from '../../components/status.js';
import { UntrustedText, formatSentence } from '../../components/text.js';
import type { FileRecord } from '../../state/api-types.js';

const PLANNED_LABELS: Partial<Record<string, string>> = {
  copied: 'would send',
  moved: 'would move',
  deleted: 'would delete',
  made: 'would make',
  packed: 'would pack',
  extracted: 'would extract',
  encrypted: 'would encrypt',
  decrypted: 'would decrypt',
  processed: 'would process',
  changed: 'would change',
  held: 'would delete',
  failed: 'would fail',
  kept: 'would not send',
};

export function FileTable({
  files,
  planned,
  tools,
}: {
  files: FileRecord[];
  planned?: boolean;
  tools?: (file: FileRecord) => ComponentChildren;
}): VNode {
  return (
    <Table
      columns={[
        ['Outcome', 'w-m state'],
        ['File', ''],
        ['Size', 'figure w-s'],
        ...(planned ? [] : [['Speed', 'wide figure w-time'] as const]),
        ...(tools ? [['Actions', 'tools w-xs'] as const] : []),
      ]}
    >
      {files.map((file) => {
        const { outcome, step, source, target, reason, error, size, bytes, duration } = file;
        const plannedLabel =
          outcome === 'held' && target
            ? 'would replace'
            : outcome === 'kept' && !target
              ? 'would leave'
              : PLANNED_LABELS[outcome];
        const label = planned || outcome === 'held' ? plannedLabel : undefined;
        const reasonText =
          step === 'after'
            ? reason === 'failed'
              ? 'set aside after the failure'
              : reason === 'after'
                ? 'after the run'
                : reason
            : reason;
        return (
          <tr key={`${step} ${source}`}>
            <td class="state">
              <StatusBadge of={outcome} label={label} />
            </td>
            <td>
              <span class="name">
                <UntrustedText text={file.name} />
              </span>{' '}
              {reasonText && (
                <span class="aside">
                  <UntrustedText text={reasonText} />
                </span>
              )}
              <small>
                <UntrustedText text={source} />
                {target && (
                  <>
                    {' '}
                    → <UntrustedText text={target} />
                  </>
                )}
              </small>
              {error && <small class="bad">{formatSentence(error.message)}</small>}
            </td>
            <td class="figure">{size !== null && formatBytes(size)}</td>
            {!planned && (
              <td class="wide figure">
                {bytes > 0 && duration > 0 && `${formatBytes((1000 * bytes) / duration)}/s`}
              </td>
            )}
            {tools && <td class="tools">{tools(file)}</td>}
          </tr>
        );
      })}
    </Table>
  );
}
