import { RabbitError } from '../core/errors.js';
import { ignore, within } from '../core/waiting.js';
import type { Pipeline } from './pipeline.js';
import type { Session } from './session.js';
import { QUICK_COPY_MS } from './settlement.js';

/** Lets a session's running handlers finish. After `graceMs` they are aborted and their messages go back. */
export async function drain(session: Session, pipeline: Pipeline, graceMs: number): Promise<void> {
  session.stopStarting();
  pipeline.sweep();
  await within(session.active.whenZero(), graceMs, ignore);
  const late = session.held();
  const reason = new RabbitError(
    'CLOSED',
    `The consumer was stopped, and the handler did not end within ${graceMs} ms`,
  );
  for (const delivery of late) {
    delivery.runner?.interrupt(reason);
    pipeline.settlement.handBack(delivery);
  }
  await within(session.active.whenZero(), QUICK_COPY_MS, ignore);
  await session.close();
}
