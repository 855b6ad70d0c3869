import {
  type Attributes,
  type BatchObservableCallback,
  type Counter,
  diag,
  type Histogram,
  type Meter,
  type ObservableGauge,
} from '@opentelemetry/api';
import {
  outboxOf,
  type OutboxOperations,
  type RecurringJobStatus,
  recurringOf,
} from '../../persistence/views.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { AppStatus } from '../status/app-status.js';
import { Convention, Own } from './attributes.js';

/** In seconds: from a confirm on a local network to the default timeout of a handler. */
const BUCKETS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300];

export type Instruments = Readonly<
  Record<'published' | 'handled' | 'republished' | 'poisoned' | 'unrouted' | 'reconnects', Counter> &
    Record<'confirmTime' | 'handlerTime' | 'callTime', Histogram> &
    Record<
      'inFlight' | 'buffered' | 'up' | 'circuitOpen' | 'failing' | 'standby' | 'paused',
      ObservableGauge
    > &
    Record<'ready' | 'deferred' | 'waiting' | 'parked', ObservableGauge>
>;

/** Has `read` called at each collection, until the returned function is called. */
export function observe(meter: Meter, gauges: ObservableGauge[], read: BatchObservableCallback): () => void {
  meter.addBatchObservableCallback(read, gauges);
  return () => meter.removeBatchObservableCallback(read, gauges);
}

function gaugeMaker(meter: Meter): (name: string, description: string, unit?: string) => ObservableGauge {
  return (name, description, unit = '{message}') => meter.createObservableGauge(name, { description, unit });
}

export function createInstruments(meter: Meter): Instruments {
  const counter = (name: string, description: string, unit: string = '{message}'): Counter =>
    meter.createCounter(name, { description, unit });
  const timer = (name: string, description: string): Histogram =>
    meter.createHistogram(name, { description, unit: 's', advice: { explicitBucketBoundaries: BUCKETS } });
  const gauge = gaugeMaker(meter);
  return {
    published: counter('messaging.client.sent.messages', 'Publishes and calls that have ended'),
    confirmTime: timer('messaging.client.operation.duration', 'From a publish to its confirm or failure'),
    handled: counter('messaging.client.consumed.messages', 'Attempts at messages, by outcome'),
    handlerTime: timer('messaging.process.duration', 'From the start of a handler to its outcome'),
    callTime: timer('rpc.client.call.duration', 'From a call to its last reply or failure'),
    republished: counter('warren.messages.republished', 'Messages that were sent back for another attempt'),
    poisoned: counter('warren.messages.poisoned', 'Messages that were given up on'),
    unrouted: counter('warren.messages.unrouted', 'Events that no queue took'),
    reconnects: counter('warren.reconnects', 'Lost connections that were opened again', '{reconnect}'),
    inFlight: gauge('warren.messages.in_flight', 'Deliveries that are not settled'),
    buffered: gauge('warren.messages.buffered', 'Publishes and requests that are waiting or unconfirmed'),
    ready: gauge('warren.messages.ready', 'Messages in a work queue that no consumer has taken'),
    deferred: gauge('warren.messages.deferred', 'Ready messages that fairBy has moved aside'),
    waiting: gauge('warren.messages.waiting', "Messages in a work queue's wait queues"),
    parked: gauge('warren.messages.parked', "Messages in a work queue's poison queue"),
    standby: gauge(
      'warren.consumer.standby',
      '1 while this instance stands by for an ordered queue, else 0',
      '',
    ),
    paused: gauge('warren.consumer.paused', '1 while a queue is paused for every instance, else 0', ''),
    failing: gauge('warren.handler.failing', '1 while a handler fails on every message, else 0', ''),
    circuitOpen: gauge('warren.circuit.open', "1 while a consumer's circuit breaker is open, else 0", ''),
    up: gauge('warren.up', '1 while the health check is up, else 0', ''),
  };
}

/** A broker or a database that does not answer must not hold up the scrape, which carries `warren.up`. */
const READ_TIMEOUT_MS = 2000;

/** Asks the broker for the depths of the app's queues at each collection. Returns the function that stops that. */
export function observeDepths(
  host: ExtensionHost,
  meter: Meter,
  instruments: Instruments,
  labelOf: (queue: string) => string,
): () => void {
  const source = new AppStatus(host);
  const kinds = ['ready', 'deferred', 'waiting', 'parked'] as const;
  const gauges = kinds.map((kind) => instruments[kind]);
  return observe(meter, gauges, async (result) => {
    const status = await host.clock
      .within(source.read(), READ_TIMEOUT_MS, () => undefined)
      .catch((error: unknown) => diag.debug('nestjs-warren could not read the depths of its queues', error));
    for (const kind of kinds) {
      // Queues beyond the cap on labels share one, and so one sum.
      const sums = new Map<string, number>();
      for (const { name, [kind]: count } of status?.queues ?? [])
        if (typeof count === 'number') sums.set(labelOf(name), (sums.get(labelOf(name)) ?? 0) + count);
      for (const [label, sum] of sums)
        result.observe(instruments[kind], sum, {
          [Own.connection]: host.name,
          [Convention.destination]: label,
        });
    }
  });
}

/** Reports the consumers that have a shared limit. Returns the function that stops that. */
export function observeLimits(
  host: ExtensionHost,
  meter: Meter,
  labelsOf: (queue: string) => Attributes,
): () => void {
  const gauge = gaugeMaker(meter);
  const waiting = gauge('warren.limit.waiting', 'Attempts that wait for a shared limit', '{attempt}');
  const running = gauge('warren.limit.running', 'Attempts that run under a shared limit', '{attempt}');
  const conflict = gauge('warren.limit.conflict', "1 while a shared limit's definitions differ, else 0", '');
  return observe(meter, [waiting, running, conflict], (result) => {
    for (const { queue, limit } of host.monitor.status().consumers) {
      if (!limit) continue;
      const labels = { ...labelsOf(queue), [Own.limit]: limit.name };
      result.observe(waiting, limit.waiting, labels);
      result.observe(running, limit.running, labels);
      result.observe(conflict, limit.conflict ? 1 : 0, labels);
    }
  });
}

/** Reports the connection's outbox, if it has one, from its start until it stops. */
export function observeOutbox(host: ExtensionHost, meter: Meter): void {
  const gauge = gaugeMaker(meter);
  const backlog = gauge('warren.outbox.backlog', 'Messages in the outbox that are due and not confirmed');
  const age = gauge(
    'warren.outbox.oldest_age',
    "How long the oldest message of the outbox's backlog has waited",
    's',
  );
  const stuck = gauge('warren.outbox.stuck', 'Messages in the outbox that the broker has refused');
  const unattended = gauge(
    'warren.outbox.unattended',
    'Owners whose overdue messages no relay sends',
    '{owner}',
  );
  const labels = { [Own.connection]: host.name };
  let reading: Promise<Awaited<ReturnType<OutboxOperations['gauges']>> | undefined> | undefined;
  let stopObserving: (() => void) | undefined;
  const start = (): void => {
    const outbox = outboxOf(host);
    if (!outbox) return;
    stopObserving = observe(meter, [backlog, age, stuck, unattended], async (result) => {
      result.observe(unattended, host.monitor.status().outbox?.unattended?.length ?? 0, labels);
      // Collections share a read that is still running, so that they cannot fill the pool.
      reading ??= outbox
        .gauges()
        .catch(() => undefined)
        .finally(() => (reading = undefined));
      const counts = await host.clock.within(reading, READ_TIMEOUT_MS, () => undefined);
      if (!counts) return;
      result.observe(backlog, counts.backlog, labels);
      result.observe(age, counts.oldestAgeMs / 1000, labels);
      result.observe(stuck, counts.stuck, labels);
    });
  };
  host.extend({ start, stop: async () => stopObserving?.() });
}

/** Reports the connection's recurring jobs, if it has any, from its start until it stops. */
export function observeRecurringJobs(host: ExtensionHost, meter: Meter): void {
  let reading: Promise<RecurringJobStatus[]> | undefined;
  let stopObserving: (() => void) | undefined;
  const start = (): void => {
    const jobs = recurringOf(host);
    if (!jobs) return;
    const gauge = gaugeMaker(meter);
    const next = gauge('warren.recurring.next_run', "The Unix time of a job's next occurrence", 's');
    const last = gauge('warren.recurring.last_success', 'The Unix time at which a job last succeeded', 's');
    stopObserving = observe(meter, [next, last], async (result) => {
      reading ??= jobs
        .status()
        .catch(() => [])
        .finally(() => (reading = undefined));
      for (const { name, nextAt, lastSuccessAt } of await host.clock.within(
        reading,
        READ_TIMEOUT_MS,
        () => [],
      )) {
        const labels = { [Own.connection]: host.name, [Own.job]: name };
        if (nextAt) result.observe(next, Date.parse(nextAt) / 1000, labels);
        if (lastSuccessAt) result.observe(last, Date.parse(lastSuccessAt) / 1000, labels);
      }
    });
  };
  host.extend({ start, stop: async () => stopObserving?.() });
}
