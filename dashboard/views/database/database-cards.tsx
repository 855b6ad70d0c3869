import type { VNode } from 'preact';
import type { OutboxStatus, RecurringJobStatus, RecurringRun } from '../../../lib/persistence/views.js';
import { triggerAction } from '../../actions/database-actions.js';
import { Badge, Placeholder, Time } from '../../components/feedback.js';
import type { Tone } from '../../components/icon.js';
import { Card } from '../../components/sections.js';
import { linkTo } from '../../data/address.js';
import { useDashboard } from '../../data/dashboard-context.js';
import { duration, number, sentence } from '../../format.js';
import { DATABASE_AWAY } from './live-result.js';

const titled = (title: string, ...qualifiers: (string | false)[]): string => {
  const named = qualifiers.filter((part) => part && part !== 'default');
  return named.length === 0 ? title : `${title} (${named.join(', ')})`;
};

export function OutboxFigures({
  connection,
  outbox,
  title,
}: {
  connection: string;
  outbox: OutboxStatus;
  title: string;
}): VNode {
  const { owner, backlog, oldestAgeMs, stuck, scheduled, leader, adoptedBy } = outbox;
  const link = (section: string, state?: string): string => linkTo([section], { connection, owner, state });
  const figures = [
    ['Waiting', number(backlog - stuck), link('outbox', 'waiting')],
    ['Stuck', number(stuck), link('outbox', 'stuck')],
    ['Scheduled', number(scheduled), link('scheduled')],
    ['Oldest has waited', backlog === 0 ? '–' : duration(oldestAgeMs)],
  ];
  const absent = adoptedBy === null ? 'No relay is running' : `Adopted by ${adoptedBy}`;
  return (
    <Card
      title={title}
      tools={<span class="muted small">{leader === null ? absent : `Relay: ${leader}`}</span>}
    >
      <dl class="figures">
        {figures.map(([label, value, href]) => (
          <div key={label}>
            <dt class="muted">{label}</dt>
            <dd class={label === 'Stuck' && stuck > 0 ? 'figure critical' : 'figure'}>
              {href ? (
                <a href={href} aria-label={`${value} ${label}`}>
                  {value}
                </a>
              ) : (
                value
              )}
            </dd>
          </div>
        ))}
      </dl>
    </Card>
  );
}

const RUN_TONES: Record<RecurringRun['outcome'], Tone> = {
  running: 'neutral',
  succeeded: 'ok',
  failed: 'critical',
  interrupted: 'warning',
};

function JobRow({ connection, job }: { connection: string; job: RecurringJobStatus }): VNode {
  const { overview, propose } = useDashboard();
  const { owner, name, cron, timeZone, lastRun, lastSuccessAt, nextAt } = job;
  return (
    <li>
      <div class="grow">
        <strong>{name}</strong>
        <p class="muted small">
          <code>{cron}</code> in {timeZone}
          {!overview.instance && ` · ${owner}`}
        </p>
        {lastRun?.error && <p class="error-text clamped">{lastRun.error}</p>}
      </div>
      <div class="aside small">
        <p>
          {lastRun ? (
            <>
              Last run <Time at={lastRun.startedAt} />{' '}
              <Badge tone={RUN_TONES[lastRun.outcome]}>{lastRun.outcome}</Badge>
            </>
          ) : (
            'It has not run yet'
          )}
        </p>
        {lastSuccessAt && lastRun?.outcome !== 'succeeded' && (
          <p class="muted">
            Last success <Time at={lastSuccessAt} />
          </p>
        )}
        <p class="muted">
          {nextAt === null ? (
            'No instance runs it'
          ) : (
            <>
              Next run <Time at={nextAt} />
            </>
          )}
        </p>
      </div>
      {!overview.readOnly && overview.instance && nextAt !== null && (
        <button aria-label={`Run now: ${name}`} onClick={() => propose(triggerAction(job, connection))}>
          Run now
        </button>
      )}
    </li>
  );
}

export function RecurringJobs(): VNode {
  const { connections, instance } = useDashboard().overview;
  return (
    <>
      {connections.map(
        ({ name, recurring: jobs }) =>
          jobs &&
          jobs.value?.length !== 0 && (
            <Card key={name} title={titled('Recurring jobs', name)}>
              {jobs.value ? (
                <ul class="rows">
                  {jobs.value.map((job) => (
                    <JobRow key={`${job.owner} ${job.name}`} connection={name} job={job} />
                  ))}
                </ul>
              ) : (
                <Placeholder tone="critical" title={DATABASE_AWAY}>
                  {sentence(jobs.error)} The page keeps trying.
                </Placeholder>
              )}
              {!instance && jobs.value && (
                <p class="card-footer muted small">
                  Only the app can build a job's message, so start a run from the app's own dashboard.
                </p>
              )}
            </Card>
          ),
      )}
    </>
  );
}

/** What the overview shows of the database. */
export function DatabaseCards(): VNode {
  const { connections, instance } = useDashboard().overview;
  return (
    <>
      {connections.flatMap(({ name, outbox }) =>
        outbox?.value?.map((status) => (
          <OutboxFigures
            key={`${name} ${status.owner}`}
            connection={name}
            outbox={status}
            title={titled('Outbox', name, !instance && status.owner)}
          />
        )),
      )}
      <RecurringJobs />
    </>
  );
}
