import type { VNode } from 'preact';
import type { Reading } from '../../lib/operations/dashboard/protocol.js';
import type { RecurringJobStatus } from '../../lib/persistence/views.js';
import { triggerAction } from '../actions/app-actions.js';
import { Placeholder, Time } from '../components/feedback.js';
import { Card } from '../components/sections.js';
import { useDashboard } from '../data/dashboard-context.js';
import { sentence } from '../format.js';

interface Props {
  readonly connection: string;
  readonly jobs: Reading<RecurringJobStatus[]>;
}

export function RecurringJobs({ connection, jobs }: Props): VNode {
  return (
    <Card title={connection === 'default' ? 'Recurring jobs' : `Recurring jobs (${connection})`}>
      {jobs.value ? (
        <ul class="rows">
          {jobs.value.map((job) => (
            <JobRow key={job.name} connection={connection} job={job} />
          ))}
        </ul>
      ) : (
        <Placeholder tone="critical" title="The database cannot be asked">
          {sentence(jobs.error)} The page keeps trying.
        </Placeholder>
      )}
    </Card>
  );
}

function JobRow({ connection, job }: { connection: string; job: RecurringJobStatus }): VNode {
  const { overview, propose } = useDashboard();
  const { name, cron, timeZone, lastRun, nextAt } = job;
  return (
    <li>
      <div class="grow">
        <strong>{name}</strong>
        <p class="muted small">
          <code>{cron}</code> in {timeZone} ·{' '}
          {nextAt === null ? (
            'no instance runs it'
          ) : (
            <>
              next run <Time at={nextAt} />
            </>
          )}
        </p>
        <p class="small">
          {lastRun ? (
            <>
              Last run <Time at={lastRun.startedAt} />: {lastRun.outcome}
              {lastRun.error && ` (${lastRun.error})`}
            </>
          ) : (
            'It has not run yet'
          )}
        </p>
      </div>
      {!overview.readOnly && nextAt !== null && (
        <button aria-label={`Run now: ${name}`} onClick={() => propose(triggerAction(job, connection))}>
          Run now
        </button>
      )}
    </li>
  );
}
