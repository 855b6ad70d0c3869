import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import type { ChannelModel, ConfirmChannel } from 'amqplib';
import type { Broker } from '../broker/index.js';
import type { MemoryMark } from './bulk-memory.js';
import { type ContenderName, type Order, orderMaker, type Setup } from './contender.js';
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
  private constructor(
    private readonly broker: Broker,
    private readonly channel: ConfirmChannel,
    private readonly nodeOptions: readonly string[],
  ) {}

  static async on(
    broker: Broker,
    connection: ChannelModel,
    nodeOptions: readonly string[],
  ): Promise<Referee> {
    return new Referee(broker, await connection.createConfirmChannel(), nodeOptions);
  }

  /** Gives a sample for each entry. The queues stay from round to round, so that nobody pays for making them. */
  async round(entries: readonly Entry[]): Promise<Sample[]> {
    const players: Player<Sample>[] = [];
    for (const entry of entries) await this.declare(entry);
    try {
      for (const entry of entries) {
        const player = new Player<Sample>(entry.contender, this.argumentsFor(entry));
        players.push(player);
        await player.atRest();
      }
      // Side by side, so that no queue's messages are fresher in the broker than another's.
      await Promise.all(
        entries.filter(({ workload }) => workload.kind === 'consume').map((entry) => this.fill(entry)),
      );
      await playOut(players);
    } finally {
      for (const player of players) player.stop();
    }
    for (const entry of entries) await this.inspect(entry);
    return players.map(({ result }) => result as Sample);
  }

  async bulkMemory(total: number): Promise<MemoryMark[]> {
    const queue = 'bulk';
    await this.channel.assertQueue(queue);
    const args = ['--expose-gc', 'build/bench/bulk-memory.js', this.broker.url, queue, String(total)];
    const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: BULK_TIMEOUT_MS });
    const { messageCount } = await this.channel.deleteQueue(queue);
    if (messageCount !== total) throw new Error(`Only ${messageCount} of ${total} messages arrived`);
    return JSON.parse(stdout) as MemoryMark[];
  }

  private async declare(entry: Entry): Promise<void> {
    for (const queue of queuesOf(entry)) {
      await this.channel.assertQueue(queue, { arguments: { 'x-queue-type': entry.workload.queueType } });
    }
  }

  private argumentsFor(entry: Entry): string[] {
    const { inFlight, validates } = entry.workload;
    const prefetch = inFlight === 1 ? 100 : inFlight;
    // A subject sends no heartbeats while it waits for its turn.
    const url = `${this.broker.url}?heartbeat=60`;
    const setup: Setup = { url, queues: queuesOf(entry), prefetch, validates };
    const part: Part = { ...entry, setup, brokerPid: this.broker.pid };
    // V8 would take the waits for idleness, and shrink the heap in the middle of a measured turn.
    return [...this.nodeOptions, '--no-memory-reducer', 'build/bench/subject.js', JSON.stringify(part)];
  }

  private async inspect(entry: Entry): Promise<void> {
    const { kind, warmUp, count } = entry.workload;
    const [queue] = queuesOf(entry);
    const expected = kind === 'publish' ? warmUp + count : 0;
    const { messageCount } = await this.channel.checkQueue(queue);
    if (messageCount !== expected)
      throw new Error(`${entry.contender} left ${messageCount} messages, not ${expected}`);
    if (expected > 0) await this.verify(queue, expected);
  }

  private async fill(entry: Entry): Promise<void> {
    const { bytes, warmUp, count } = entry.workload;
    const [queue] = queuesOf(entry);
    const total = warmUp + count;
    const isEnveloped = entry.contender === 'microservices';
    const makeOrder = orderMaker(bytes);
    const window = Math.min(Math.ceil(FILL_WINDOW_BYTES / bytes), 2000);
    for (let id = 0; id < total; id++) {
      const body = JSON.stringify(isEnveloped ? { pattern: 'order', data: makeOrder(id) } : makeOrder(id));
      this.channel.sendToQueue(queue, Buffer.from(body), {
        persistent: true,
        contentType: 'application/json',
      });
      if ((id + 1) % window === 0) await this.channel.waitForConfirms();
    }
    await this.channel.waitForConfirms();
  }

  private async verify(queue: string, total: number): Promise<void> {
    const ids = new Set<number>();
    let count = 0;
    await this.channel.prefetch(1000);
    const consumerTag = `referee-${queue}`;
    await new Promise<void>((resolve, reject) => {
      this.channel
        .consume(
          queue,
          (message) => {
            if (!message) return reject(new Error(`Queue ${queue} was deleted`));
            const body = JSON.parse(message.content.toString()) as Order & { data?: Order };
            ids.add((body.data ?? body).id);
            if (++count % 200 === 0 || count === total) this.channel.ack(message, true);
            if (count === total) resolve();
          },
          { consumerTag },
        )
        .catch(reject);
    });
    await this.channel.cancel(consumerTag);
    if (ids.size !== total) throw new Error(`Only ${ids.size} of ${total} messages arrived`);
  }
}

function queuesOf({ contender, workload }: Entry): [string, ...string[]] {
  return [
    `${workload.id}-${contender}`,
    ...Array.from({ length: workload.handlers - 1 }, (_, index) => `idle-${index}`),
  ];
}
