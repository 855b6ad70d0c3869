import { PoisonQueues, Publisher, type RabbitError, RpcClient } from 'nestjs-warren';
import { bootApp, onCommand, settings } from '../rig/app.js';
import { now } from '../rig/journal.js';
import { AlsoHappened, Happened, Jobs, Ordered, Question, record, Rows } from './contracts.js';
import { operate } from './operator.js';
import type { Command } from './protocol.js';
import {
  type Fate,
  isRequest,
  type Kind,
  kindOf,
  type Payload,
  PAYMENT_ROUTE,
  planMessage,
  QUEUES,
  textOf,
} from './workload.js';

const TICK_MS = 20;
/** How many messages may be unanswered while the producer sends as fast as it can. */
const WINDOW = 500;
const ROWS_TO_READ = 3;

const app = await bootApp({});
const publisher = app.get(Publisher);
const rpc = app.get(RpcClient);

let sent = 0;
let confirmed = 0;
let unanswered = 0;
let flow: NodeJS.Timeout | undefined;
let goal: number | undefined;

/** Leaves an endless stream after a few rows, or at once. Gives the first row, or -1 if the next did not follow it. */
async function abandonStream(payload: Payload, timeoutMs: number): Promise<number> {
  const signal = payload.fate === 'hesitant' ? AbortSignal.timeout(1) : undefined;
  const rows: number[] = [];
  for await (const row of rpc.iterate(Rows, payload, { timeoutMs, signal, window: 4 })) {
    if (rows.push(row) === ROWS_TO_READ) break;
  }
  const isWhole = rows.length === ROWS_TO_READ && rows.every((row, index) => row === rows[0]! + index);
  return isWhole ? rows[0]! : -1;
}

function dispatch(kind: Kind, payload: Payload, timeoutMs: number): PromiseLike<unknown> {
  const options = { timeoutMs, messageId: String(payload.n) };
  switch (kind) {
    case 'call':
      return rpc.call(Question, payload, { timeoutMs });
    case 'stream':
      return abandonStream(payload, timeoutMs);
    case 'event':
    case 'other-event':
      return publisher.emit(kind === 'event' ? Happened : AlsoHappened, payload, options);
    case 'job':
    case 'ordered':
      return publisher.send(kind === 'job' ? Jobs : Ordered, payload, options);
    case 'payment':
      return publisher.publish(PAYMENT_ROUTE.exchange, PAYMENT_ROUTE.routingKey, payload, options);
    case 'priority':
      return publisher.send(QUEUES.priority, payload, { ...options, priority: payload.n % 3 === 0 ? 9 : 1 });
    default:
      return publisher.send(QUEUES[kind], payload, options);
  }
}

function send(kind: Kind = kindOf(sent, settings.isReleased), chosenFate?: Fate): void {
  const n = sent++;
  const planned = planMessage(settings.seed, n, kind);
  const { fate, timeoutMs } = chosenFate ? { fate: chosenFate, timeoutMs: 30_000 } : planned;
  // A stream's timeout bounds each silence, and there is one before each row and one before its opening.
  const limitMs = kind === 'stream' ? timeoutMs * (ROWS_TO_READ + 1) : timeoutMs;
  record({ is: 'sent', n, at: now(), kind, fate, timeoutMs: limitMs });
  unanswered++;
  void dispatch(kind, { n, fate, text: textOf(n) }, timeoutMs)
    .then(
      (answer) => {
        if (!isRequest(kind)) confirmed++;
        record({ is: 'resolved', n, at: now(), answer: isRequest(kind) ? answer : undefined });
      },
      ({ code, maybeDelivered }: RabbitError) => record({ is: 'failed', n, at: now(), code, maybeDelivered }),
    )
    .then(() => {
      unanswered--;
      pursueGoal();
    });
}

function sendMany(count: number, kind?: Kind, fate?: Fate): void {
  for (let left = count; left > 0; left--) send(kind, fate);
}

function pursueGoal(): void {
  if (goal === undefined) return;
  if (confirmed < goal) return sendMany(WINDOW - unanswered);
  if (unanswered > 0) return;
  goal = undefined;
  record({ is: 'rested' });
}

onCommand<Command>((command) => {
  if (command.to === 'flow')
    flow = setInterval(() => sendMany((command.perSecond * TICK_MS) / 1000), TICK_MS);
  else if (command.to === 'burst') sendMany(command.count, command.kind, command.fate);
  else if (command.to === 'operate') void operate(app.get(PoisonQueues), command.action);
  else if (command.to === 'reach') {
    clearInterval(flow);
    goal = command.confirmed;
    pursueGoal();
  }
});
record({ is: 'ready' });
