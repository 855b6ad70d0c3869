import { setTimeout as sleep } from 'node:timers/promises';
import type { Message } from 'amqplib';
import { isPoisonQueue, listQueues, takeAll, waitUntilDrained } from '../rig/queues.js';
import { type Dice, planFaults } from '../rig/random.js';
import { Hang, type Rig } from '../rig/rig.js';
import type { Profile, Report, Scenario } from '../rig/scenario.js';
import { type Fault, type FaultKind, FAULTS } from './faults.js';
import { declareOperatorQueues } from './operator-queues.js';
import type { Found } from './protocol.js';
import { report, type Timing } from './report.js';
import { Stage } from './stage.js';
import { DEAD_LETTERS, fatesOf, isRequest, type Payload, textOf } from './workload.js';

const SENDING_TIMEOUT_MS = 600_000;
const NEED_NEWER_FEATURES: readonly FaultKind[] = ['dependency-outage', 'abandoned-streams'];

/** A producer and two workers exchange every kind of message, on the library's queues and on an operator's. */
export const MESSAGING: Scenario = {
  name: 'messaging',
  scripts: ['producer.ts', 'worker.ts', 'fragile-worker.ts'].map((name) => new URL(name, import.meta.url)),
  faultKinds: Object.keys(FAULTS),
  run: (rig, profile) => new Run(rig, profile).perform(),
};

const isEndQueue = (name: string): boolean => isPoisonQueue(name) || name === DEAD_LETTERS;

/** Drives one run from the start of the apps to their end. */
class Run {
  private readonly stage: Stage;
  private readonly timings: Timing[] = [];

  constructor(
    private readonly rig: Rig,
    private readonly profile: Profile<FaultKind>,
  ) {
    this.stage = new Stage(rig);
  }

  async perform(): Promise<Report> {
    const { rig, profile, stage } = this;
    const { producer, checker } = stage;
    const apps = [producer, ...stage.workers];
    const workers = [...stage.workers, stage.fragileWorker];
    await declareOperatorQueues(rig.nodes);
    await rig.attempt(async () => {
      for (const app of apps) app.start();
      await rig.expect('the apps did not start', () => apps.every((app) => app.isReady));
      await this.warmUp();
      for (let round = 1; round <= profile.rounds; round++) await this.round(round);
    });
    producer.tell({ to: 'reach', confirmed: 0 });
    await Promise.all([producer.end('close'), ...workers.map((worker) => worker.end('SIGTERM'))]);
    rig.readJournals();
    await rig.attempt(() => this.take(() => true));

    const workerDeaths = workers.reduce((sum, worker) => sum + worker.deaths, 0);
    return report({
      findings: checker.findings(workerDeaths),
      problems: rig.allProblems(),
      workerDeaths,
      connectionsLost: rig.noticed('disconnected'),
      exported: stage.exported,
      replayed: stage.replayed,
      timings: this.timings,
      memory: apps,
      messagesPerRound: profile.messages,
      seconds: rig.seconds,
    });
  }

  /**
   * Makes the library declare its wait and poison queues, and waits until they are on disk. RabbitMQ saves a new quorum
   * queue's name up to half a second late, and a queue whose nodes are all killed before that never elects a leader.
   */
  private async warmUp(): Promise<void> {
    const { rig, stage } = this;
    const parkings = stage.kinds.flatMap((kind) => {
      const fate = (['broken', 'refused'] as const).find((one) => one in fatesOf(kind));
      if (!fate || isRequest(kind)) return [];
      stage.producer.tell({ to: 'burst', count: 1, kind, fate });
      return [stage.watch(`parked ${kind} ${fate}`)];
    });
    stage.producer.tell({ to: 'burst', count: 1, kind: 'payment', fate: 'rejected-later' });
    await rig.expect('the first failing messages were not parked', () =>
      parkings.every((count) => count() > 0),
    );
    await sleep(1500);
  }

  private async round(round: number): Promise<void> {
    const { rig, profile, stage } = this;
    const { producer, checker } = stage;
    producer.tell({ to: 'flow', perSecond: profile.perSecond });
    const start = stage.startClock();
    await rig.expect('no traffic began to flow', () => start.everythingMs !== undefined);
    for (const { kind, dice } of planFaults(profile.faults, rig.settings.seed, round)) {
      if (!rig.settings.isReleased || !NEED_NEWER_FEATURES.includes(kind)) await this.inject(kind, dice);
    }

    producer.tell({ to: 'reach', confirmed: round * profile.messages });
    await rig.expect('the producer did not finish', () => producer.rests === round, SENDING_TIMEOUT_MS);
    rig.say('sent; waiting for the queues to empty');
    await waitUntilDrained(rig, () => checker.lastRunAt, isEndQueue);
    if (round < profile.rounds) await this.take(isEndQueue);
    const apps = [producer, ...stage.workers];
    for (const app of apps) app.tell({ to: 'weigh' });
    await rig.expect('an app did not report its memory', () =>
      apps.every((app) => app.retained.length === round),
    );
  }

  private async inject(kind: FaultKind, dice: Dice): Promise<void> {
    const { rig, stage, timings } = this;
    const fault: Fault = FAULTS[kind];
    const recovery = (await fault(stage, dice)) ?? stage.startClock();
    // The released library is expected to stall, so it gets only the time that shows a stall in health.
    await rig.until(() => recovery.everythingMs !== undefined, rig.settings.isReleased ? 45_000 : 120_000);
    const { consumingMs, everythingMs, missing } = recovery;
    if (consumingMs !== undefined && everythingMs !== undefined) {
      timings.push({ kind, consumingMs, everythingMs });
      rig.say(`${timings.length}. ${kind}: consuming after ${consumingMs} ms, all after ${everythingMs} ms`);
      return sleep(200);
    }
    const problem = `after a ${kind}, these did not work again: ${missing.join(', ')}`;
    if (consumingMs === undefined) throw new Hang(problem);
    // The run goes on without the stalled kinds, so that one stall does not hide other faults.
    rig.problems.push(problem);
    rig.say(problem);
    stage.kinds = stage.kinds.filter((one) => !missing.some((part) => part.endsWith(` ${one}`)));
  }

  private async take(isChosen: (queue: string) => boolean): Promise<void> {
    const node = this.rig.nodes[0]!;
    const queues = (await listQueues(node)).map(({ name }) => name).filter(isChosen);
    await takeAll(node, queues, (message, queue) => this.stage.checker.found(identify(message, queue)));
  }
}

function identify({ content, properties }: Message, queue: string): Found {
  const place = isPoisonQueue(queue) ? 'parked' : queue === DEAD_LETTERS ? 'dead-lettered' : 'queued';
  const poisonReason = place === 'parked' ? String(properties.headers?.['X-Poison-Reason']) : undefined;
  try {
    const { n = -1, text } = JSON.parse(content.toString()) as Partial<Payload>;
    return { n, intact: text === textOf(n), place, poisonReason };
  } catch {
    return { n: -1, intact: false, place };
  }
}
