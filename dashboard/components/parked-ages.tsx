import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { ParkedAges as Ages } from '../../lib/operations/dashboard/parked-protocol.js';
import { asApiError, operate } from '../data/api.js';
import { useDashboard } from '../data/dashboard-context.js';
import { keyOf, type Queue } from '../data/depth-history.js';
import { clockTime, sentence } from '../format.js';
import { Time } from './feedback.js';

/** RabbitMQ cannot peek, so the ages take a read of the whole poison queue. A larger one needs a click. */
const READ_UNASKED = 500;
/** While the count keeps changing, the queue is read again at most this often. */
const REREAD_MS = 30_000;

interface Reading extends Ages {
  /** The count of parked messages, and of this page's writes, for which it holds. */
  readonly version: string;
  readonly readAt: number;
  readonly error?: string;
}

const readings = new Map<string, Reading>();
/** The page reads one queue at a time, since the server takes only a few operations at once. */
let line: Promise<unknown> = Promise.resolve();

function readAges(
  { connection, name }: Queue,
  signal: AbortSignal,
): Promise<Omit<Reading, 'version' | 'readAt'>> {
  const reading = line
    .then(() => operate<Ages>('GET', 'ages', { connection, queue: name }, { signal, onProgress: () => {} }))
    .catch((error: unknown) => ({ error: asApiError(error).message }));
  line = reading;
  return reading;
}

/** When the oldest and the newest message of a queue's poison queue were parked. */
export function ParkedAges({ queue }: { queue: Queue }): VNode {
  const { writes, overview, queues, consumers } = useDashboard();
  const [isAsked, setAsked] = useState(false);
  const [, setReadAt] = useState(0);
  const key = keyOf({ ...queue, name: queue.poisonQueue ?? '' });
  const version = `${queue.parked} ${writes}`;
  const reading = readings.get(key);
  const isCurrent = reading?.version === version && !reading.error;
  const isDue = !isCurrent && Date.now() - (reading?.readAt ?? 0) > REREAD_MS;
  const isSmall = (queue.parked ?? 0) <= READ_UNASKED;
  // A message that is parked during a read overtakes those that are being put back, which matters to an ordered queue.
  const isUnordered = queues
    .filter((one) => one.connection === queue.connection && one.poisonQueue === queue.poisonQueue)
    .every(
      ({ name }) =>
        consumers.find((one) => one.connection === queue.connection && one.queue === name)?.keepsOrder ===
        false,
    );
  const isReading =
    isAsked || (isDue && isSmall && isUnordered && !document.hidden && overview.running.length === 0);

  useEffect(() => {
    if (!isReading) return undefined;
    const stop = new AbortController();
    void readAges(queue, stop.signal).then((ages) => {
      if (stop.signal.aborted) return;
      readings.set(key, { ...ages, version, readAt: Date.now() });
      setAsked(false);
      setReadAt(Date.now());
    });
    return () => stop.abort();
  }, [isReading, key]);

  return (
    <p class="muted small">
      {reading?.oldest !== undefined && (
        <>
          {reading.oldest === reading.newest ? 'Parked' : 'The oldest was parked'}{' '}
          <Time at={reading.oldest} />
          {reading.oldest !== reading.newest && (
            <>
              , the newest <Time at={reading.newest} />
            </>
          )}
          {isCurrent ? '. ' : `, as read at ${clockTime(reading.readAt)}. `}
        </>
      )}
      {reading?.error && `${sentence(`Their ages could not be read: ${reading.error}`)} `}
      {isCurrent && reading.oldest === undefined && 'They do not say when they were parked.'}
      {!reading && isReading && 'Reading their ages…'}
      {!isCurrent && !isReading && (
        <button class="inline" onClick={() => setAsked(true)}>
          {reading ? 'Read again' : 'Read their ages'}
        </button>
      )}
    </p>
  );
}
