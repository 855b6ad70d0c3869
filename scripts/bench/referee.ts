import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { type ConfirmChannel, connect } from 'amqplib';
import type { Broker } from '../broker/index.js';
import type { MemoryMark } from './bulk-memory.js';
import { type ContenderName, HEADERS, type Order, orderMaker, type Setup } from './contender.js';
import type { Part, Sample } from './subject.js';
import { Player, playOut } from './turns.js';
import type { Workload } from './workloads.js';

export interface Entry {
  readonly contender: ContenderName;
  readonly workload: Workload;
}

const BULK_TIMEOUT_MS = 180_000;
const FILL_WINDOW_BYTES = 4 * 1024 * 1024;

/** Sets the broker up for each round, runs it, and checks with plain amqplib that every message arrived. */
export class Referee {
  constructor(
    private readonly broker: Broker,
    private readonly writesProfiles: boolean,
  ) {}

  /** Gives a sample for each entry. The queues stay from round to round, so that nobody pays for making them. */
  round(entries: readonly Entry[]): Promise<Sample[]> {
    return this.withChannel(async (channel) => {
      for (const entry of entries) await declare(channel, entry);
      const players = entries.map((entry) => new Player<Sample>(nameOf(entry), this.argumentsFor(entry)));
      try {
        await Promise.all(players.map((player) => player.atRest()));
        // Side by side, so that no queue's messages are fresher in the broker than another's.
        const consuming = entries.filter(({ workload }) => ['consume', 'retry'].includes(workload.kind));
        await Promise.all(consuming.map((entry) => fill(channel, entry)));
        await playOut(players);
      } finally {
        for (const player of players) player.stop();
      }
      for (const entry of entries) await inspect(channel, entry);
      return players.map(({ result }) => result as Sample);
    });
  }

  bulkMemory(total: number): Promise<MemoryMark[]> {
    return this.withChannel(async (channel) => {
      const queue = 'bulk';
      await channel.assertQueue(queue);
      const args = ['--expose-gc', 'build/bench/bulk-memory.js', this.broker.url, queue, String(total)];
      const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: BULK_TIMEOUT_MS });
      const { messageCount } = await channel.deleteQueue(queue);
      if (messageCount !== total) throw new Error(`Only ${messageCount} of ${total} messages arrived`);
      return JSON.parse(stdout) as MemoryMark[];
    });
  }

  /** A new connection each time, so that a round that fails does not spoil the next. */
  private async withChannel<T>(work: (channel: ConfirmChannel) => Promise<T>): Promise<T> {
    const report = (error: Error): void => console.error(`The referee's connection failed: ${error.message}`);
    const connection = (await connect(this.broker.url, { noDelay: true })).on('error', report);
    try {
      return await work((await connection.createConfirmChannel()).on('error', report));
    } finally {
      await connection.close().catch(report);
    }
  }

  private argumentsFor(entry: Entry): string[] {
    const { inFlight, features, kind } = entry.workload;
    const prefetch = inFlight === 1 ? 100 : inFlight;
    // A subject sends no heartbeats while it waits for its turn.
    const url = `${this.broker.url}?heartbeat=60`;
    const setup: Setup = { url, queues: queuesOf(entry), prefetch, features, failsOnce: kind === 'retry' };
    const part: Part = { ...entry, setup, brokerPid: this.broker.pid };
    const profile = [
      '--cpu-prof',
      '--cpu-prof-dir=build/profiles',
      `--cpu-prof-name=${nameOf(entry)}.cpuprofile`,
    ];
    // V8 would take the waits for idleness, and shrink the heap in the middle of a measured turn.
    return [
      ...(this.writesProfiles ? profile : []),
      '--no-memory-reducer',
      'build/bench/subject.js',
      JSON.stringify(part),
    ];
  }
}

/** A round that failed may have left messages behind. */
async function declare(channel: ConfirmChannel, entry: Entry): Promise<void> {
  for (const queue of queuesOf(entry)) {
    const { messageCount } = await channel.assertQueue(queue, {
      arguments: { 'x-queue-type': entry.workload.queueType },
    });
    if (messageCount > 0) await channel.purgeQueue(queue);
  }
}

async function inspect(channel: ConfirmChannel, entry: Entry): Promise<void> {
  const { kind, warmUp, count } = entry.workload;
  const [queue] = queuesOf(entry);
  const expected = kind === 'publish' ? warmUp + count : 0;
  const { messageCount } = await channel.checkQueue(queue);
  if (messageCount !== expected) throw new Error(`${queue} left ${messageCount} messages, not ${expected}`);
  if (expected > 0) await verify(channel, queue, expected);
}

async function fill(channel: ConfirmChannel, entry: Entry): Promise<void> {
  const { bytes, warmUp, count, features } = entry.workload;
  const [queue] = queuesOf(entry);
  const total = warmUp + count;
  const isEnveloped = entry.contender === 'microservices';
  const makeOrder = orderMaker(bytes);
  const window = Math.min(Math.ceil(FILL_WINDOW_BYTES / bytes), 2000);
  for (let id = 0; id < total; id++) {
    const body = JSON.stringify(isEnveloped ? { pattern: 'order', data: makeOrder(id) } : makeOrder(id));
    channel.sendToQueue(queue, Buffer.from(body), {
      persistent: true,
      contentType: 'application/json',
      headers: features.includes('headers') ? HEADERS : undefined,
    });
    if ((id + 1) % window === 0) await channel.waitForConfirms();
  }
  await channel.waitForConfirms();
}

async function verify(channel: ConfirmChannel, queue: string, total: number): Promise<void> {
  const ids = new Set<number>();
  let count = 0;
  await channel.prefetch(1000);
  const consumerTag = `referee-${queue}`;
  await new Promise<void>((resolve, reject) => {
    channel
      .consume(
        queue,
        (message) => {
          if (!message) return reject(new Error(`Queue ${queue} was deleted`));
          const body = JSON.parse(message.content.toString()) as Order & { data?: Order };
          ids.add((body.data ?? body).id);
          if (++count % 200 === 0 || count === total) channel.ack(message, true);
          if (count === total) resolve();
        },
        { consumerTag },
      )
      .catch(reject);
  });
  await channel.cancel(consumerTag);
  // The answer comes after the acks have been taken, which closing the connection would not wait for.
  await channel.checkQueue(queue);
  if (ids.size !== total) throw new Error(`Only ${ids.size} of ${total} messages arrived`);
}

function nameOf({ contender, workload }: Entry): string {
  return `${workload.id}-${contender}`;
}

function queuesOf(entry: Entry): [string, ...string[]] {
  return [
    nameOf(entry),
    ...Array.from({ length: entry.workload.handlers - 1 }, (_, index) => `idle-${index}`),
  ];
}
