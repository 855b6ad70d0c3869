import type { StandardSchemaV1 } from '@standard-schema/spec';
import { isObject } from '../../primitives/option-parser.js';
import type { StoredEnvelope } from '../../publishing/dispatcher.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { toOwnQueue } from '../outbox/message-writer.js';

/** What a `@Recurring` method gets. */
export interface Occurrence {
  /** The job's name. */
  readonly name: string;
  /** When the run was due, or was triggered. A late run, a retry and a replay all get the same time. */
  readonly scheduledAt: Date;
  /** Whether `RecurringJobs.trigger` or the dashboard asked for the run. */
  readonly isTriggered: boolean;
}

export interface JobAddress {
  readonly name: string;
  readonly queue: string;
}

/** The outbox's ordering key for one job's messages. It is stored, so it never changes. */
export const outboxKeyOf = ({ name }: JobAddress): string => `recurring ${name}`;

/** A scheduled occurrence has the same message id, whichever instance builds it. */
export async function buildOccurrence(
  host: ExtensionHost,
  { name, queue }: JobAddress,
  atMs: number,
  isTriggered: boolean,
): Promise<StoredEnvelope> {
  const scheduledAt = new Date(atMs).toISOString();
  const messageId = isTriggered ? host.clock.newId() : `${name}@${scheduledAt}`;
  const payload = { name, scheduledAt, isTriggered };
  return toOwnQueue(
    host,
    await host.envelopes.build({ method: 'send', queue, payload, options: { messageId } }),
  );
}

export const occurrenceSchema: StandardSchemaV1<unknown, Occurrence> = {
  '~standard': {
    version: 1,
    vendor: 'nestjs-warren',
    validate(value) {
      const { name, scheduledAt, isTriggered } = isObject(value) ? value : ({} as Record<string, unknown>);
      const atMs = typeof scheduledAt === 'string' ? Date.parse(scheduledAt) : NaN;
      return typeof name === 'string' && !Number.isNaN(atMs)
        ? { value: { name, scheduledAt: new Date(atMs), isTriggered: isTriggered === true } }
        : { issues: [{ message: 'an occurrence needs a name and a time in scheduledAt' }] };
    },
  },
};
