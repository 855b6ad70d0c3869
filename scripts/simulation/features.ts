import { database } from './database/feature.js';
import { sharedLimit } from './database/shared-limit.js';
import { calls } from './messaging/calls.js';
import { events } from './messaging/events.js';
import { fairTurns } from './messaging/fair-turns.js';
import { gathers } from './messaging/gathers.js';
import { jobs } from './messaging/jobs.js';
import type { Feature } from './workload.js';
import { pauses } from './messaging/pauses.js';

/** A change to this list, or to a weight, changes what every seed runs. */
export const FEATURES: readonly Feature[] = [
  jobs,
  events,
  calls,
  database,
  sharedLimit,
  fairTurns,
  gathers,
  pauses,
];
