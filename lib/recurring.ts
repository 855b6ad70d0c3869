export { Recurring, type RecurringOptions } from './persistence/recurring/decorator.js';
export type { Occurrence } from './persistence/recurring/occurrence.js';
export {
  getRecurringJobsToken,
  InjectRecurringJobs,
  RecurringJobs,
} from './persistence/recurring/recurring-jobs.js';
export type { RecurringJobStatus, RecurringRun } from './persistence/views.js';
