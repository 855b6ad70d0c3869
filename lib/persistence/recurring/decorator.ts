import type { WorkOptions } from '../../consuming/handlers/handler-options.js';
import type { StageOptionsOf } from '../../consuming/handlers/stage-options.js';
import type { QueueOptions } from '../../messages/contracts/contract.js';
import {
  addMark,
  describeMethod,
  type HandlerDecorator,
  type HandlerGroupContext,
  type HandlerMark,
} from '../../nest/handler-decorators.js';
import { errorText } from '../../primitives/errors.js';
import {
  type Configurable,
  fields,
  isObject,
  oneOf,
  optionParser,
  text,
} from '../../primitives/option-parser.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { DiscoveredHandler } from '../../runtime/handler-plan.js';
import { type PersistenceExtension, recurringJobsOf } from '../views.js';
import { type Occurrence, occurrenceSchema } from './occurrence.js';
import { type RecurringDeps, recurringDepsToken } from './recurring-jobs.js';
import { Runs } from './runs.js';
import { type Job, Scheduler } from './scheduler.js';
import { Timetable } from './timetable.js';

interface ScheduleOptions {
  /** Five fields from the minute, six from the second, or a name such as `@daily`. The module's `handlers` may give it. */
  cron?: string;
  /** An IANA name, such as `Europe/Berlin`. Default `'UTC'`. */
  timeZone?: string;
  /**
   * What becomes of the occurrences of a downtime, once the first is over a minute late. `'once'`, the default, runs the
   * latest; `'skip'` runs it only if it is under a minute late; `'all'` runs each, oldest first.
   */
  missed?: 'once' | 'skip' | 'all';
}

const SCHEDULE_OPTIONS = ['cron', 'timeZone', 'missed'] as const;

/** A job has a queue and a payload of its own, and runs one message at a time. */
const NOT_FOR_JOBS = [
  ...(['queue', 'bindings', 'dialect', 'pattern', 'payload', 'contentType', 'offset', 'exclusive'] as const),
  ...(['concurrency', 'batch', 'orderBy', 'orderScope', 'abandonAfterMs', 'fairBy'] as const),
] as const;

export interface RecurringOptions
  extends
    ScheduleOptions,
    Omit<WorkOptions<Occurrence> & StageOptionsOf<'consumer', Occurrence>, (typeof NOT_FOR_JOBS)[number]> {
  queueOptions?: QueueOptions;
}

/**
 * Runs the method on a schedule. Each occurrence is one message in the queue `<serviceName>.recurring.<name>`, however
 * many instances run, and is retried and parked like any other. Runs do not overlap. It needs `RabbitOutboxModule`.
 * The broker's account needs the same permissions as for `orderBy`. If a job is removed while an occurrence is queued,
 * `warren status` reports its queue as one without a consumer.
 *
 * @example
 * \@Recurring('payouts', { cron: '0 2 * * *', timeZone: 'Europe/Berlin' })
 * async pay({ scheduledAt }: Occurrence) {
 *   await this.payouts.settleUntil(scheduledAt);
 * }
 */
export function Recurring(
  name: string,
  options: Configurable<RecurringOptions>,
): HandlerDecorator<Occurrence> {
  return (target, key, descriptor) => {
    const mark = describeMethod('consumer', target, key, descriptor);
    addMark({
      ...mark,
      group: { optionsOf: () => options, define: (context) => define(name, options, mark, context) },
    });
  };
}

const MAX_NAME_BYTES = 100;
const jobName = optionParser(`a string of 1 to ${MAX_NAME_BYTES} bytes`, (value) =>
  typeof value === 'string' && value !== '' && Buffer.byteLength(value) <= MAX_NAME_BYTES ? value : undefined,
);
const scheduleParser = fields<ScheduleOptions>(
  { cron: text, timeZone: text, missed: oneOf('once', 'skip', 'all') },
  'cron',
);

function define(
  statedName: unknown,
  options: unknown,
  mark: HandlerMark,
  context: HandlerGroupContext,
): DiscoveredHandler[] {
  const { type, host, problems } = context;
  const label = `${type.name}.${String(mark.method)}`;
  const earlierProblems = problems.length;
  const problem = (what: string): void => void problems.push(`${label}: ${what}`);
  const stated = isObject(options) ? options : {};
  const handler = typeof stated.name === 'string' ? stated.name : label;
  const override = host.settings.handlers.get(handler);
  const configured = isObject(override) ? override : {};

  const name = jobName(statedName, `${label}: the name of a recurring job`, problems);
  const given = Object.fromEntries(SCHEDULE_OPTIONS.map((key) => [key, configured[key] ?? stated[key]]));
  const { cron, timeZone = 'UTC', missed = 'once' } = scheduleParser(given, `${label}: `, problems) ?? {};
  const timetable = cron === undefined ? undefined : readTimetable(cron, timeZone, host, problem);
  for (const key of NOT_FOR_JOBS.filter((option) => (configured[option] ?? stated[option]) !== undefined))
    problem(
      `a recurring job takes no ${key}, since it has a queue of its own and runs one occurrence at a time`,
    );
  const outbox = context.providerOf<RecurringDeps>(recurringDepsToken(host.name));
  if (!outbox) problem("@Recurring needs RabbitOutboxModule, from 'nestjs-warren/outbox', on its connection");
  const { serviceName } = host.settings;
  if (serviceName === undefined)
    problem("@Recurring names its queue after the service; set the module's serviceName");
  const twin = recurringJobsOf(host).find((job) => job.name === name);
  if (twin) problem(`${twin.handler} is the recurring job "${twin.name}" too; rename one`);
  // A job that fails the boot still answers to its entry in `handlers`, so the boot names only the real problem.
  const ownOptions = [...SCHEDULE_OPTIONS, ...NOT_FOR_JOBS];
  if (!name || !timetable || !outbox || problems.length > earlierProblems)
    return [
      { ...context.bind({ ...mark, source: { name: handler, queue: `${label} ${name}` } }), ownOptions },
    ];

  const queue = `${serviceName}.recurring.${name}`;
  const runs = addJob(host, { name, queue, timetable, missed }, handler, outbox);
  const others = Object.entries(stated).filter(([key]) => !(ownOptions as string[]).includes(key));
  const fixed = {
    queue,
    payload: occurrenceSchema,
    contentType: 'application/json',
    concurrency: 1,
    orderBy: () => name,
  };
  const bound = context.bind({ ...mark, source: { ...Object.fromEntries(others), ...fixed } });
  const wrappers: DiscoveredHandler['wrappers'] = {
    ...bound.wrappers,
    recurring: (next) => (call) => runs().run(call, next),
  };
  return [{ ...bound, ownOptions, sendsToOwnQueue: true, wrappers }];
}

function readTimetable(
  cron: string,
  timeZone: string,
  host: ExtensionHost,
  problem: (what: string) => void,
): Timetable | void {
  try {
    new Intl.DateTimeFormat('en-US', { timeZone }).format(0);
  } catch {
    return problem(`timeZone "${timeZone}" is not known; give an IANA name, such as Europe/Berlin`);
  }
  try {
    const timetable = new Timetable(cron, timeZone);
    if (timetable.next(host.clock.now()) < Infinity) return timetable;
    problem(`cron "${cron}" names no time that will ever come`);
  } catch (error) {
    problem(`cron "${cron}" is not valid: ${errorText(error).replace('CronPattern: ', '')}`);
  }
}

/** The `warren` command plans an app without its providers, so the parts are made only when the app starts. */
function addJob(
  host: ExtensionHost,
  job: Job,
  handler: string,
  outbox: { readonly instance: RecurringDeps },
): () => Runs {
  let scheduler: Scheduler | undefined;
  let runs: Runs | undefined;
  host.extend<PersistenceExtension>({
    recurringJob: { name: job.name, queue: job.queue, handler, health: () => scheduler?.health },
    start: () => (scheduler = new Scheduler(job, outbox.instance)).start(),
    stop: async () => scheduler?.stop(),
    flush: async () => scheduler?.flush() ?? false,
  });
  return () => (runs ??= new Runs(job.name, handler, outbox.instance));
}
