import { setTimeout as sleep } from 'node:timers/promises';
import { ReplicatedDatabase } from '../../database/index.js';
import { now } from '../rig/journal.js';
import { declareWitness, listQueues, isPoisonQueue, takeAll, waitUntilDrained } from '../rig/queues.js';
import { type Dice, planFaults } from '../rig/random.js';
import { Hang, type Rig } from '../rig/rig.js';
import type { Profile, Report, Scenario } from '../rig/scenario.js';
import { isAllHandled } from './checker.js';
import { type Evidence, type Leftover, readTables, type Tables } from './evidence.js';
import { type FaultKind, FAULTS } from './faults.js';
import { report, type Timing } from './report.js';
import { createSchema } from './schema.js';
import { Stage } from './stage.js';
import { nextPublish } from './witness.js';
import { BOOKED, type Booking, BOOKINGS_PER_TRANSACTION, EXCHANGE, WITNESS } from './workload.js';

const TICK_MS = 50;
/** The writers wait while the workers are this far behind, so that most checkouts end before their timeout. */
const MAX_BACKLOG = { bookings: 500, checkouts: 40 };
const MAX_IDLE_MS = 60_000;
/** The run kills processes and never the machine, so a write that has reached the kernel is safe. */
const UNSYNCED = {
  postgres: { fsync: 'off' },
  mysql: { 'innodb-flush-log-at-trx-commit': '2', 'sync-binlog': '0', 'performance-schema': '0' },
};

/** Writers commit rows with their messages, relays publish them, and inbox handlers and a saga act on them. */
export const OUTBOX: Scenario = {
  name: 'outbox',
  scripts: ['writer.ts', 'relay.ts', 'worker.ts'].map((name) => new URL(name, import.meta.url)),
  faultKinds: Object.keys(FAULTS),
  async run(rig, profile) {
    const { engine = 'postgres' } = profile;
    const settings = engine === 'postgres' ? UNSYNCED.postgres : UNSYNCED.mysql;
    const database = await ReplicatedDatabase.start({ engine, log: console.log, settings });
    try {
      return await new Run(new Stage(rig, database), rig, profile).perform();
    } finally {
      await database.close();
    }
  },
};

/** Drives one run from the start of the apps to their end. */
class Run {
  private readonly timings: Timing[] = [];
  private perSecond: number;

  constructor(
    private readonly stage: Stage,
    private readonly rig: Rig,
    private readonly profile: Profile<FaultKind>,
  ) {
    this.perSecond = profile.perSecond;
  }

  async perform(): Promise<Report> {
    const { stage, rig } = this;
    await createSchema(
      stage.database.url,
      stage.apps.map(({ name }) => name),
    );
    await declareWitness(rig, WITNESS, { exchange: EXCHANGE, pattern: BOOKED });
    await rig.attempt(async () => {
      // All six start at once, so they also race to create the library's tables.
      for (const app of stage.apps) stage.start(app);
      await rig.expect('the apps did not start', () => stage.apps.every((app) => app.isReady));
      const flow = setInterval(() => this.askWriters(), TICK_MS);
      await this.writeThroughFaults().finally(() => clearInterval(flow));
      await Promise.all(stage.writers.map((writer) => writer.end('SIGTERM')));
      rig.say('written; waiting for the queues to empty');
      await this.whileWorkersAreBusy(
        async () => now() - stage.lastRunAt > 1000 && isAllHandled(await this.readTables()),
      );
      await waitUntilDrained(
        rig,
        () => stage.lastRunAt,
        (name) => name === WITNESS || isPoisonQueue(name),
      );
    });
    await Promise.all(stage.apps.map((app) => app.end('SIGTERM')));
    rig.readJournals();
    const evidence = await this.gatherEvidence();
    const { transactions, takeoversMs } = stage;
    const { timings } = this;
    return report({
      evidence,
      transactions,
      takeoversMs,
      timings,
      problems: rig.allProblems(),
      seconds: rig.seconds,
    });
  }

  private async writeThroughFaults(): Promise<void> {
    const { stage, rig, profile } = this;
    await this.recovery('the start');
    // RabbitMQ saves a new quorum queue's name late, and a kill before that leaves the queue without a leader.
    await sleep(2000);
    for (const { kind, dice } of planFaults(profile.faults, rig.settings.seed)) await this.inject(kind, dice);
    this.perSecond = Infinity;
    await this.whileWorkersAreBusy(
      () => stage.committed >= profile.messages && stage.checkouts >= (profile.checkouts ?? 0),
    );
  }

  private askWriters(): void {
    const { stage, profile } = this;
    const messages = Math.min(
      (this.perSecond * TICK_MS) / 1000,
      MAX_BACKLOG.bookings - stage.backlog.bookings,
      MAX_BACKLOG.bookings / 5,
    );
    const transactions = Math.ceil(messages / BOOKINGS_PER_TRANSACTION / stage.writers.length);
    const checkouts = stage.backlog.checkouts < MAX_BACKLOG.checkouts ? (profile.checkouts ?? 0) : 0;
    const checkoutShare = (checkouts * BOOKINGS_PER_TRANSACTION) / Math.max(profile.messages, 1);
    if (transactions <= 0) return;
    for (const writer of stage.writers)
      if (writer.isReady) writer.tell({ to: 'write', transactions, checkoutShare });
  }

  private async inject(kind: FaultKind, dice: Dice): Promise<void> {
    await sleep(200 + 200 * dice.moment);
    await FAULTS[kind](this.stage, dice);
    const recoveryMs = await this.recovery(`a ${kind}`);
    this.timings.push({ kind, recoveryMs });
    this.rig.say(`${this.timings.length}. ${kind}: all worked after ${recoveryMs} ms`);
  }

  /** Gives the time until all apps run, each writer has committed, a relay has published and each worker has booked. */
  private async recovery(after: string): Promise<number> {
    const { stage, rig } = this;
    const since = now();
    await rig.expect(`after ${after}, an app did not start`, () => stage.apps.every((app) => app.isReady));
    for (const { name } of [...stage.writers, ...stage.workers])
      await rig.expect(`after ${after}, ${name} did not work`, () => (stage.workedAt.get(name) ?? 0) > since);
    return Math.round((await nextPublish(rig)) - since);
  }

  /** Waits for the condition for as long as handlers keep running. */
  private async whileWorkersAreBusy(isDone: () => boolean | Promise<boolean>): Promise<void> {
    for (const giveUpAt = now() + 1_800_000; !(await isDone()); await sleep(500)) {
      if (now() - this.stage.lastRunAt > MAX_IDLE_MS || now() > giveUpAt)
        throw new Hang('the workers came to rest with work undone');
    }
  }

  private async readTables(): Promise<Tables> {
    const { primary, formerPrimaries } = this.stage.database;
    await Promise.all(formerPrimaries.map((server) => server.start()));
    return readTables(primary, formerPrimaries);
  }

  private async gatherEvidence(): Promise<Evidence> {
    const { rig } = this;
    const published: number[] = [];
    const leftovers: Leftover[] = [];
    const queues = (await listQueues(rig.nodes[0]!)).map(({ name }) => name);
    await rig.attempt(() =>
      takeAll(rig.nodes[0]!, queues, ({ content }, queue) => {
        const { n, id } = JSON.parse(content.toString()) as Booking & Partial<Leftover>;
        if (queue === WITNESS) published.push(n);
        else leftovers.push({ queue, id });
      }),
    );
    return { published, leftovers, ...(await this.readTables()) };
  }
}
