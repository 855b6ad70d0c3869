import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { type ConfirmChannel, connect } from 'amqplib';
import type { Broker } from '../broker/index.js';
import type { MemoryMark } from './bulk-memory.js';
import type { Setup } from './contender.js';
import { declare, type Entry, expectDepth, fill, nameOf, queuesOf, verify } from './queues.js';
import type { Part, Sample } from './subject.js';
import { Player, playLeg } from './turns.js';

const BULK_TIMEOUT_MS = 180_000;

/** Sets the broker up, gives the subjects their turns, and checks that every message arrived. */
export class Referee {
  constructor(
    private readonly broker: Broker,
    private readonly writesProfiles: boolean,
  ) {}

  /** Runs one process for each entry, and gives each one's samples, without that of a warm-up. */
  run(entries: readonly Entry[]): Promise<Sample[][]> {
    return this.withChannel(async (channel) => {
      for (const entry of entries) await declare(channel, entry);
      const players = entries.map((entry) => new Player<Sample>(nameOf(entry), this.argumentsFor(entry)));
      const publishers = entries.filter(({ workload }) => workload.kind === 'publish');
      try {
        await Promise.all(players.map((player) => player.atRest()));
        for (const leg of entries[0]?.legs.keys() ?? []) {
          await fill(channel, entries, leg);
          await playLeg(players, leg);
          await Promise.all(publishers.map((entry) => verify(channel, entry, leg)));
        }
        await Promise.all(players.map((player) => player.finish()));
      } finally {
        for (const player of players) player.stop();
      }
      for (const entry of entries) await expectDepth(channel, entry, 0);
      return entries.map(({ workload, legs }, at) =>
        players[at]!.results.filter((_, leg) => workload.warmUp === 0 || legs[leg]!.to > workload.warmUp),
      );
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

  /** A new connection each time, so that a run that fails does not spoil the next. */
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
    const { contender, workload, legs } = entry;
    const { inFlight, features, kind } = workload;
    const prefetch = inFlight === 1 ? 100 : inFlight;
    // A subject sends no heartbeats while it waits for its turn.
    const url = `${this.broker.url}?heartbeat=120`;
    const setup: Setup = { url, queues: queuesOf(entry), prefetch, features, failsOnce: kind === 'retry' };
    const part: Part = { contender, workload, legs, setup, brokerPid: this.broker.pid };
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
