import type { VNode } from 'preact';
import { ActionButton } from '../../components/action.js';
import { dialog, Dialog } from '../../components/dialog.js';
import { ResourceView } from '../../components/layout.js';
import { formatCount } from '../../components/text.js';
import type { DryRun, FileRecord, RunView } from '../../state/api-types.js';
import { encodePath, callApi } from '../../state/api.js';
import { useRequest } from '../../state/resource.js';
import { navigate } from '../../state/route.js';
import { DryRunResult, runNow } from '../rules/rules.js';

/** Retries or resends a run, or one file of it. If that creates a new run, navigates to its page. */
export async function repeatRun(
  run: RunView,
  mode: 'retry' | 'resend',
  file?: Pick<FileRecord, 'step' | 'source'>,
): Promise<void> {
  const { id } = await callApi<{ id: string }>('POST', encodePath`runs/${run.id}/${mode}`, file && { file });
  if (id !== run.id) navigate(encodePath`runs/${id}`);
}

export function ApprovalButtons({ run: { id, plan, outcomes, error } }: { run: RunView }): VNode {
  const hasEdits = error?.code === 'edit-guard';
  return (
    <>
      <ActionButton label="Reject" onPress={() => callApi('POST', encodePath`runs/${id}/reject`)} />
      <ActionButton
        label="Approve"
        variant="danger"
        confirm={[
          `${hasEdits ? 'Replace or delete' : 'Delete'} ${formatCount(outcomes.held ?? 0, 'file')}?`,
          `The sync goes on, and ${hasEdits ? 'replaces or deletes' : 'deletes'} the files of its plan. If the plan turns out otherwise, it asks again.`,
        ]}
        onPress={() => callApi('POST', encodePath`runs/${id}/approve`, { plan })}
      />
    </>
  );
}

function UndoDialog({ id }: { id: string }): VNode {
  const preview = useRequest<DryRun>('POST', encodePath`runs/${id}/undo/dry-run`);
  const start = async (): Promise<void> => {
    const undo = await callApi<{ id: string }>('POST', encodePath`runs/${id}/undo`);
    navigate(encodePath`runs/${undo.id}`);
  };
  const canStart = preview.data?.runs.every(({ error }) => error === null) === true;
  return (
    <Dialog wide danger title="Undo this run?" submit={canStart ? ['Undo', start] : undefined}>
      <p>
        What it replaced or deleted is put back, and what it added goes to the trash. A file that has changed
        since is left alone. The source stays as it is, so the rule's next run sends the same files again.
      </p>
      <ResourceView from={preview}>{(data) => <DryRunResult result={data} />}</ResourceView>
    </Dialog>
  );
}

export function RunActions({ run }: { run: RunView }): VNode {
  return (
    <>
      {run.undoable && (
        <ActionButton label="Undo" onPress={() => void (dialog.value = <UndoDialog id={run.id} />)} />
      )}
      <StatusActions run={run} />
    </>
  );
}

/** The buttons that depend on the run's status. */
function StatusActions({ run }: { run: RunView }): VNode | null {
  const { id, status, rule_state: ruleState, brought } = run;
  if (run.needs_approval) return null;
  if (run.finished === null)
    return (
      <>
        {status === 'waiting' && (
          <ActionButton
            label="Try now"
            icon="again"
            variant="primary"
            onPress={() => repeatRun(run, 'retry')}
          />
        )}
        <ActionButton
          label="Cancel the run"
          confirm={[
            'Cancel this run?',
            'What has arrived stays. Its files are not offered again until they change, or until you retry the run.',
          ]}
          onPress={() => callApi('POST', encodePath`runs/${id}/cancel`)}
        />
      </>
    );
  const dismiss = run.open && (
    <ActionButton label="Dismiss" onPress={() => callApi('POST', encodePath`runs/${id}/dismiss`)} />
  );
  if (ruleState === 'gone') return <>{dismiss}</>;
  const changedRuleNote =
    ruleState === 'changed' ? ' The rule has changed since, and applies as it is now.' : '';
  if ((status === 'failed' || status === 'canceled') && !run.repeated_by.some(({ retry }) => retry))
    return (
      <>
        {dismiss}
        <ActionButton
          label="Retry"
          icon="again"
          variant="primary"
          confirm={changedRuleNote ? ['Retry from the first step?', changedRuleNote] : undefined}
          onPress={() => repeatRun(run, 'retry')}
        />
      </>
    );
  if (run.trigger === 'browser' || run.trigger === 'undo') return null;
  if (brought.count === 0)
    return <ActionButton label="Run the rule now" icon="play" onPress={() => runNow(run.rule)} />;
  const filesLabel = brought.count === 1 ? 'this file' : `these ${formatCount(brought.count, 'file')}`;
  return (
    <ActionButton
      label="Send again"
      icon="again"
      variant="primary"
      confirm={[
        `Send ${filesLabel} again?`,
        `All steps of ${run.rule} run again, even if the destination seems to have ${filesLabel}.${changedRuleNote}`,
      ]}
      onPress={() => repeatRun(run, 'resend')}
    />
  );
}
