import type { ComponentChildren, VNode } from 'preact';
import { formatBytes } from '../../../src/text/format.js';
import { ResourceView, Notice, Page, Panel, ErrorNotice } from '../../components/layout.js';
import { StatusBadge, getDisplayStatus } from '../../components/status.js';
import {
  formatCause,
  Countdown,
  formatCount,
  UntrustedText,
  formatNumber,
  formatSentence,
  formatElapsed,
  Timestamp,
} from '../../components/text.js';
import type { RunView } from '../../state/api-types.js';
import { encodePath } from '../../state/api.js';
import { useResource } from '../../state/resource.js';
import { href } from '../../state/route.js';
import { ApprovalButtons, RunActions } from './run-actions.js';
import { RunFiles } from './run-files.js';
import { RunLog } from './run-log.js';

const linkTo = (id: string): VNode => (
  <a href={href(encodePath`runs/${id}`)}>
    <code>{id}</code>
  </a>
);

function RunNotice({ run }: { run: RunView }): VNode | null {
  const { error, note, retry_at: retryAt } = run;
  if (error && run.needs_approval)
    return (
      <Notice tone="warn" title={formatSentence(error.message)} actions={<ApprovalButtons run={run} />}>
        <p>Look at the files below. An approval holds for these files, and for no others.</p>
      </Notice>
    );
  if (error && run.status !== 'running' && run.status !== 'canceled')
    return (
      <ErrorNotice error={error} tone={run.status === 'failed' ? 'bad' : 'warn'}>
        <small>
          <code>{error.code}</code>
          {retryAt && (
            <>
              {' '}
              · next try <Countdown to={retryAt} />
            </>
          )}
          {note && ` · ${note}`}
        </small>
      </ErrorNotice>
    );
  return note ? (
    <Notice
      tone="plain"
      title={`${run.finished ? `The run was ${run.status}` : 'The run waits'}: ${formatSentence(note)}`}
    />
  ) : null;
}

function RunSummary({ run }: { run: RunView }): VNode {
  const { brought, repeated_by: repeatRuns } = run;
  const facts: [string, ComponentChildren][] = [
    ['Status', <StatusBadge of={getDisplayStatus(run)} />],
    ['Trigger', run.trigger === 'manual' ? 'by hand' : run.trigger],
    ['Created', <Timestamp time={run.created} />],
    [
      'Took',
      formatElapsed(run) && `${formatElapsed(run)}${run.attempt > 1 ? `, ${run.attempt} attempts` : ''}`,
    ],
    ['Sent', run.finished && `${formatCount(run.file_count, 'file')}, ${formatBytes(run.bytes)}`],
    ['Repeats', run.repeats && linkTo(run.repeats)],
    ['Undone by', run.undone_by && linkTo(run.undone_by)],
    ...repeatRuns
      .slice(-3)
      .map(({ id, retry }): [string, VNode] => [retry ? 'Retried as' : 'Sent again as', linkTo(id)]),
  ];
  return (
    <dl class="panel facts">
      {facts.map(
        ([name, value]) =>
          value && (
            <div>
              <dt>{name}</dt>
              <dd>{value}</dd>
            </div>
          ),
      )}
      {brought.count > 0 && (
        <div class="whole">
          <dt>Set off by</dt>
          <dd>
            <UntrustedText text={brought.files.join(', ')} />
            {brought.count > brought.files.length &&
              ` and ${formatNumber(brought.count - brought.files.length)} more`}
          </dd>
        </div>
      )}
    </dl>
  );
}

function Steps({ run }: { run: RunView }): VNode {
  const timeRange = ({ started, finished, status }: RunView['steps'][number]): [number, number] => [
    Date.parse(started),
    finished ? Date.parse(finished) : status === 'running' ? Date.now() : Date.parse(started),
  ];
  const [start, end] = [
    Math.min(...run.steps.map((step) => timeRange(step)[0])),
    Math.max(...run.steps.map((step) => timeRange(step)[1])),
  ];
  const toPercent = (ms: number): string => `${(100 * ms) / Math.max(end - start, 1)}%`;
  return (
    <Panel title="Steps">
      <ol class="steps">
        {run.steps.map((step) => (
          <li key={`${step.step} ${step.attempt}`}>
            <div class="state">
              <StatusBadge of={step.status} />
            </div>
            <div>
              <span class="name">{step.name ?? step.action}</span>{' '}
              <span class="aside">
                {[
                  step.name && step.action,
                  step.step.startsWith('on_failure') && 'on failure',
                  run.attempt > 1 && `attempt ${step.attempt}`,
                ]
                  .filter(Boolean)
                  .join(' · ')}
              </span>
              {Object.entries(step.inputs).map(([key, value]) => (
                <small key={key}>
                  <b>{key}</b> <UntrustedText text={value} />
                </small>
              ))}
              {step.error && step.error.message !== run.error?.message && (
                <small class="bad">{formatSentence(step.error.message)}</small>
              )}
            </div>
            <div class="span wide">
              <span
                style={{
                  marginLeft: toPercent(timeRange(step)[0] - start),
                  width: toPercent(timeRange(step)[1] - timeRange(step)[0]),
                }}
              />
            </div>
            <div class="figure">{formatElapsed(step)}</div>
          </li>
        ))}
      </ol>
    </Panel>
  );
}

export function RunPage({ id, search }: { id: string; search?: string }): VNode {
  const resource = useResource<RunView>(encodePath`runs/${id}?transcript=false`, 2000);
  const { data } = resource;
  const crumbs = (
    <>
      <a href={href('runs')}>Runs</a>
      {data && <a href={href('runs', { rule: data.rule })}>{data.rule}</a>}
      <code>{id}</code>
    </>
  );
  return (
    <Page
      title={data ? formatCause(data) : 'Run'}
      breadcrumbs={crumbs}
      actions={data && <RunActions run={data} />}
    >
      <ResourceView from={resource}>
        {(run) => (
          <>
            <RunNotice run={run} />
            <RunSummary run={run} />
            {run.steps.length > 0 && <Steps run={run} />}
            {Object.keys(run.outcomes).length > 0 && <RunFiles key={run.plan} run={run} search={search} />}
            <RunLog run={run} />
            <details class="panel">
              <summary>
                <h2>The rule as it was</h2>
                {run.rule_state !== 'same' && (
                  <span class="tag">{run.rule_state === 'gone' ? 'removed' : 'changed'} since</span>
                )}
              </summary>
              <pre>{run.definition}</pre>
            </details>
          </>
        )}
      </ResourceView>
    </Page>
  );
}
