import type { ConnectionOverview, Overview } from '../../lib/operations/dashboard/protocol.js';
import type { ConsumerReport } from '../../lib/operations/status/instance-report.js';
import { type Problem, problemsOf } from '../../lib/operations/status/problems.js';
import { BacklogWatch } from './backlog-watch.js';
import { DepthHistory, keyOf, type Queue } from './depth-history.js';
import { Instances } from './instances.js';

/** A problem, on one of the app's connections. */
export type Concern = Problem & { readonly connection: string };
export type Consumer = ConsumerReport & { readonly connection: string; readonly instance: string };

export interface Snapshot {
  /** Of all the instances together. */
  readonly overview: Overview;
  /** The names of the instances that answer at this address. The stand-alone server is none. */
  readonly instances: readonly string[];
  /** While a broker is away, its queues keep their last counts. */
  readonly queues: readonly Queue[];
  /** Of all those instances. */
  readonly consumers: readonly Consumer[];
  /** Critical ones first. */
  readonly concerns: readonly Concern[];
  readonly history: DepthHistory;
  readonly receivedAt: number;
}

/** These do not begin or last in a way that the page could time. */
const UNTIMED: readonly Problem['kind'][] = ['parked', 'being-read', 'paused', 'outbox', 'limit'];

const byText = (a: string, b: string): number => (a < b ? -1 : Number(a > b));

/** Turns the answers to the page's polls into what it shows. */
export class Snapshots {
  readonly instances: Instances = new Instances();
  latest: Snapshot | undefined;
  private readonly history = new DepthHistory();
  private watches = new Map<string, BacklogWatch>();
  private firstSeen = new Map<string, string>();

  /** A poll has failed, which leaves a gap in the charts. */
  miss(): void {
    if (this.latest) this.history.record(this.latest.queues, false);
  }

  take(): void {
    const overview = this.instances.merged();
    // In the order of their names, so that the same instance speaks first whichever has answered last.
    const answers = this.instances.answers.sort((a, b) => byText(a.instance ?? '', b.instance ?? ''));
    const consumers = answers.flatMap(({ instance = '', connections }) =>
      connections.flatMap(({ name, consumers: own }) =>
        own.map((one) => ({ ...one, connection: name, instance })),
      ),
    );
    const watches = new Map<string, BacklogWatch>();
    const watched = (queue: Queue): ReturnType<BacklogWatch['record']> => {
      const watch = this.watches.get(keyOf(queue)) ?? new BacklogWatch();
      watches.set(keyOf(queue), watch);
      const own = consumers.filter((one) => one.queue === queue.name && one.connection === queue.connection);
      return watch.record(queue, own, overview.now);
    };
    const parts = overview.connections.map((connection) => {
      const { name, status } = connection;
      const counted = status.value?.queues.map((queue) => watched({ ...queue, connection: name }));
      const queues = counted ?? this.latest?.queues.filter((queue) => queue.connection === name) ?? [];
      return { queues, concerns: concernsOf(connection, counted ?? [], answers, overview.now) };
    });
    this.watches = watches;
    const queues = parts.flatMap((part) => part.queues);
    this.history.record(
      queues,
      overview.connections.every(({ status }) => status.value),
    );
    const concerns = this.timed(
      parts.flatMap((part) => part.concerns),
      overview.now,
    );
    const instances = answers.flatMap(({ instance }) => instance ?? []);
    this.latest = {
      overview,
      instances,
      queues,
      consumers,
      concerns,
      history: this.history,
      receivedAt: Date.now(),
    };
  }

  /** A problem has lasted at least since the page first saw it. */
  private timed(concerns: readonly Concern[], now: number): Concern[] {
    const before = this.firstSeen;
    this.firstSeen = new Map();
    const timed = concerns.map((concern) => {
      const { connection, id, kind, since } = concern;
      if (UNTIMED.includes(kind) || id.startsWith('policy')) return concern;
      const seenAt = before.get(`${connection} ${id}`);
      this.firstSeen.set(`${connection} ${id}`, seenAt ?? new Date(now).toISOString());
      return { ...concern, since: since ?? seenAt };
    });
    return timed.sort((a, b) => byText(a.severity, b.severity));
  }
}

function concernsOf(
  { name, status, outbox, limits }: ConnectionOverview,
  queues: readonly ReturnType<BacklogWatch['record']>[],
  answers: readonly Overview[],
  now: number,
): Concern[] {
  const problems = problemsOf({
    queues,
    findings: status.value?.findings ?? [],
    alarms: status.value?.alarms ?? null,
    instances: answers.flatMap(({ instance, connections }) =>
      connections.filter((one) => one.name === name).map((one) => ({ ...one, instance })),
    ),
    unfallen: queues.flatMap(({ name: queue, unfallenSince: since }) => (since ? { queue, since } : [])),
    outbox: outbox?.value?.flatMap((own) => [own, ...own.unattended]),
    limits,
    now,
  });
  return problems.map((problem) => ({ ...problem, connection: name }));
}
