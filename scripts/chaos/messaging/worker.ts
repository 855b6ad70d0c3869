import { setTimeout as sleep } from 'node:timers/promises';
import { Consumer, EventHandler, MessageContext, Outcome, RpcError, RpcHandler } from 'nestjs-warren';
import { settings } from '../rig/app.js';
import { AlsoHappened, Happened, Jobs, Ordered, Question, record, Rows } from './contracts.js';
import { begin, bootWorker, handle, isOn, work } from './work.js';
import { answerTo, BREAKER, keyOf, mustBeParked, type Payload, QUEUES, RETRY } from './workload.js';

/** Many times the `timeoutMs` within which a server has to notice that its caller is gone. */
const MAX_STREAM_MS = 30_000;

class Handlers {
  @Consumer(Jobs)
  job(payload: Payload, ctx: MessageContext): Promise<Outcome> | Outcome {
    begin('job', payload, ctx);
    if (!settings.isUnsafe || payload.fate !== 'fine') return work(payload, ctx);
    // The mistake that the checker has to catch: the ack comes first, and the work later.
    void sleep(500).then(() => record({ is: 'handled', n: payload.n }));
    return Outcome.ack();
  }

  @EventHandler(Happened, { queue: QUEUES.event })
  event(payload: Payload, ctx: MessageContext): Promise<Outcome> {
    return handle('event', payload, ctx);
  }

  @EventHandler(AlsoHappened, { queue: QUEUES['other-event'] })
  otherEvent(payload: Payload, ctx: MessageContext): Promise<Outcome> {
    return handle('other-event', payload, ctx);
  }

  // A retry in place holds up its key, so the delay is short.
  @Consumer(Ordered, { orderBy: ({ n }) => keyOf(n), retry: { ...RETRY, delaysMs: [20] } })
  ordered(payload: Payload, ctx: MessageContext): Promise<Outcome> {
    return handle('ordered', payload, ctx);
  }

  @Consumer({ queue: QUEUES.batch, batch: { size: 10, waitMs: 20 }, concurrency: 3 })
  batch(payloads: Payload[], contexts: MessageContext[]): Promise<Outcome>[] {
    return payloads.map((payload, index) => handle('batch', payload, contexts[index]!));
  }

  @Consumer({ queue: QUEUES.existing })
  existing(payload: Payload, ctx: MessageContext): Promise<Outcome> {
    return handle('existing', payload, ctx);
  }

  @Consumer({ queue: QUEUES.bounded })
  bounded(payload: Payload, ctx: MessageContext): Promise<Outcome> | Outcome {
    begin('bounded', payload, ctx);
    return isOn('refusing-work') ? Outcome.requeue() : work(payload, ctx);
  }

  // The operator gave this queue its dead-letter exchange. The first release rejects to it without being told.
  @Consumer({ queue: QUEUES.payment, ...(!settings.isReleased && { deadLetter: true }) })
  payment(payload: Payload, ctx: MessageContext): Promise<Outcome> {
    return handle('payment', payload, ctx);
  }

  @Consumer({ queue: QUEUES.priority })
  priority(payload: Payload, ctx: MessageContext): Promise<Outcome> {
    return handle('priority', payload, ctx);
  }

  @RpcHandler(Question)
  async answer(payload: Payload, ctx: MessageContext): Promise<number> {
    begin('call', payload, ctx);
    await sleep(payload.fate === 'slow' ? 200 : 1);
    if (mustBeParked(payload.fate)) throw new RpcError('REFUSED', 'as planned');
    record({ is: 'handled', n: payload.n });
    return answerTo(payload.n);
  }
}

/** These use features that the released library lacks. */
class NewerHandlers {
  // Each worker's breaker lets a few attempts fail before it opens, and all of them may hit one message.
  @Consumer({ queue: QUEUES.mail, circuitBreaker: BREAKER, retry: { maxAttempts: 12, delaysMs: [100] } })
  mail(payload: Payload, ctx: MessageContext): Promise<Outcome> {
    begin('mail', payload, ctx);
    if (!isOn('dependency-down')) return work(payload, ctx);
    record({ is: 'called-in-outage' });
    throw new Error('the mail service is down, as planned');
  }

  /** The stream has no end and the handler no timeout, so only the caller's leaving frees the slot. */
  @RpcHandler(Rows, { timeoutMs: 0 })
  async *rows(payload: Payload, ctx: MessageContext): AsyncGenerator<number> {
    begin('stream', payload, ctx);
    const overdue = setTimeout(() => record({ is: 'outlived', n: payload.n }), MAX_STREAM_MS).unref();
    try {
      for (let row = answerTo(payload.n); ; row++) yield row;
    } finally {
      clearTimeout(overdue);
    }
  }
}

await bootWorker(settings.isReleased ? [Handlers] : [Handlers, NewerHandlers]);
record({ is: 'ready' });
