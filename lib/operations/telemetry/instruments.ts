import type { BatchObservableCallback, Counter, Histogram, Meter, ObservableGauge } from '@opentelemetry/api';

/** In seconds: from a confirm on a local network to the default timeout of a handler. */
const BUCKETS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300];

export type Instruments = Readonly<
  Record<'published' | 'handled' | 'republished' | 'poisoned' | 'unrouted' | 'reconnects', Counter> &
    Record<'confirmTime' | 'handlerTime' | 'callTime', Histogram> &
    Record<
      'inFlight' | 'buffered' | 'up' | 'circuitOpen' | 'failing' | 'ready' | 'waiting' | 'parked',
      ObservableGauge
    > &
    Record<'standby', ObservableGauge> &
    Record<'outboxBacklog' | 'outboxAge' | 'outboxStuck', ObservableGauge>
>;

/** Has `read` called at each collection, until the returned function is called. */
export function observe(meter: Meter, gauges: ObservableGauge[], read: BatchObservableCallback): () => void {
  meter.addBatchObservableCallback(read, gauges);
  return () => meter.removeBatchObservableCallback(read, gauges);
}

export function createInstruments(meter: Meter): Instruments {
  const counter = (name: string, description: string, unit: string = '{message}'): Counter =>
    meter.createCounter(name, { description, unit });
  const timer = (name: string, description: string): Histogram =>
    meter.createHistogram(name, { description, unit: 's', advice: { explicitBucketBoundaries: BUCKETS } });
  const gauge = (name: string, description: string, unit: string = '{message}'): ObservableGauge =>
    meter.createObservableGauge(name, { description, unit });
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
    waiting: gauge('warren.messages.waiting', "Messages in a work queue's wait queues"),
    parked: gauge('warren.messages.parked', "Messages in a work queue's poison queue"),
    standby: gauge(
      'warren.consumer.standby',
      '1 while this instance stands by for an ordered queue, else 0',
      '',
    ),
    failing: gauge('warren.handler.failing', '1 while a handler fails on every message, else 0', ''),
    circuitOpen: gauge('warren.circuit.open', "1 while a consumer's circuit breaker is open, else 0", ''),
    up: gauge('warren.up', '1 while the health check is up, else 0', ''),
    outboxBacklog: gauge('warren.outbox.backlog', 'Messages in the outbox that are due and not confirmed'),
    outboxAge: gauge(
      'warren.outbox.oldest_age',
      "How long the oldest message of the outbox's backlog has waited",
      's',
    ),
    outboxStuck: gauge('warren.outbox.stuck', 'Messages in the outbox that the broker has refused'),
  };
}
