import type { Severity } from './status.js';
import { type Evidence, type Symptom, symptomsOf } from './symptoms.js';
import { counted } from './wording.js';

// The verdicts of `warren status` and of the page, which bundles this file.

/** One cause, with everything that follows from it. */
export interface Problem {
  /** The same for as long as the cause lasts. */
  readonly id: string;
  readonly severity: Severity;
  readonly kind: Symptom['kind'];
  readonly problem: string;
  readonly remedy?: string;
  /** It has lasted at least since this ISO 8601 time. Left out when that is not known. */
  readonly since?: string;
  /** What else was seen, as sentences. */
  readonly details: readonly string[];
  /** The work queues that it concerns. */
  readonly queues: readonly string[];
  /** The processes that have reported it. */
  readonly instances: readonly string[];
}

type Kind = Symptom['kind'];

const OUTAGES: readonly Kind[] = ['broker', 'alarm', 'database', 'counts'];
const HANDLER_FAULTS: readonly Kind[] = ['consumer-down', 'paused-here', 'breaker-open', 'failing'];

/** What explains each kind of symptom, best first: an outage, or a symptom of the same queue. */
const EXPLAINED_BY: Partial<Record<Kind, readonly Kind[]>> = {
  'no-consumer': ['unavailable', ...HANDLER_FAULTS],
  stuck: ['unavailable', 'alarm', ...HANDLER_FAULTS, 'database'],
  'not-falling': ['stuck', 'no-consumer', 'alarm', ...HANDLER_FAULTS],
  'consumer-down': ['missing', 'unavailable', 'alarm'],
  failing: ['breaker-open'],
  paused: ['pause-ignored'],
  outbox: ['broker', 'alarm'],
};

/** Many queues with one of these symptoms are one problem, since a service or a node has gone, or a default applies. */
const MANY_QUEUES: Partial<Record<Kind, string>> = {
  'no-consumer': 'have messages and no consumer',
  missing: 'do not exist',
  unavailable: 'are down',
  unreadable: 'cannot be counted',
  'delivery-limit': 'have a delivery limit that can drop messages',
  'length-limit': 'drop their oldest messages when they are full',
  'message-ttl': 'have a message TTL',
  expires: 'are deleted when they are unused',
};

/** The inbox and shared limits take their consumers down with such an error. */
const NEEDS_DATABASE = 'cannot use its database';

const placeOf = (kind: Kind, queue: string | undefined): string =>
  OUTAGES.includes(kind) ? kind : `${kind} ${queue}`;

/** Symptoms with the same id are one problem. */
function idOf({ kind, queue, on, policy, problem }: Symptom): string {
  if (policy !== undefined) return `policy ${policy}`;
  if (kind === 'parked' || kind === 'being-read') return `parked ${on}`;
  if (kind === 'consumer-down' && problem.includes(NEEDS_DATABASE)) return 'database';
  if (kind === 'limit' || kind === 'outbox') return `${kind} ${problem}`;
  return kind in MANY_QUEUES ? kind : placeOf(kind, queue);
}

const distinct = (values: readonly (string | undefined)[]): string[] =>
  [...new Set(values)].filter((value) => value !== undefined);

/** One sentence for many queues, where the symptom of the first would not tell the whole. */
function summaryOf({ kind, policy }: Symptom, queues: number, sentences: number): string | undefined {
  if (sentences < 2) return undefined;
  if (policy !== undefined)
    return `The policy "${policy}" puts messages at risk in ${counted(queues, 'queue')}.`;
  return queues > 1 && kind in MANY_QUEUES ? `${counted(queues, 'queue')} ${MANY_QUEUES[kind]}.` : undefined;
}

function problemOf(id: string, causes: readonly Symptom[], effects: readonly Symptom[]): Problem {
  const all = [...causes, ...effects];
  const lead = causes.find(({ severity }) => severity === 'critical') ?? causes[0]!;
  const queues = distinct(all.map(({ queue }) => queue)).sort();
  const sentences = distinct(all.map(({ problem }) => problem));
  const problem = summaryOf(lead, queues.length, sentences.length) ?? lead.problem;
  return {
    id,
    severity: all.some(({ severity }) => severity === 'critical') ? 'critical' : 'warning',
    kind: lead.kind,
    problem,
    remedy: lead.remedy,
    since: distinct(causes.map(({ since }) => since)).sort()[0],
    details: distinct([...sentences, ...all.map(({ detail }) => detail)]).filter(
      (sentence) => sentence !== problem,
    ),
    queues,
    instances: distinct(causes.map(({ instance }) => instance)).sort(),
  };
}

/** Critical ones first, and among those the outages. */
export function problemsOf(evidence: Evidence): Problem[] {
  const symptoms = symptomsOf(evidence);
  const byPlace = new Map(symptoms.map((symptom) => [placeOf(symptom.kind, symptom.queue), symptom]));
  const causeOf = (symptom: Symptom): Symptom => {
    const explaining = idOf(symptom) === 'database' ? [] : (EXPLAINED_BY[symptom.kind] ?? []);
    const [cause] = explaining.flatMap((kind) => byPlace.get(placeOf(kind, symptom.queue)) ?? []);
    return cause ? causeOf(cause) : symptom;
  };
  const groups = new Map<string, { causes: Symptom[]; effects: Symptom[] }>();
  for (const symptom of symptoms) {
    const cause = causeOf(symptom);
    const group = groups.get(idOf(cause)) ?? { causes: [], effects: [] };
    groups.set(idOf(cause), group);
    (cause === symptom ? group.causes : group.effects).push(symptom);
  }
  const rank = ({ severity, id }: Problem): number =>
    OUTAGES.includes(id as Kind) ? 0 : severity === 'critical' ? 1 : 2;
  return [...groups]
    .map(([id, { causes, effects }]) => problemOf(id, causes, effects))
    .sort((a, b) => rank(a) - rank(b));
}

/** Since when each queue's work has stood still, for those whose problem says so. */
export function standstills(problems: readonly Problem[]): ReadonlyMap<string, string | undefined> {
  const stuck = problems.filter(({ kind }) => kind === 'stuck');
  return new Map(stuck.flatMap(({ queues, since }) => queues.map((queue) => [queue, since] as const)));
}
