import { type Figure, figureOf } from '../bench/figures.js';
import { number } from '../bench/report.js';
import type { Sample } from './rig.js';
import { KEYS, POLL_MS, type Workload, WRITERS } from './workloads.js';

export interface Result {
  readonly workload: Workload;
  /** One for each round; `undefined` where the round failed. */
  readonly samples: (Sample | undefined)[];
}

type Measure = 'rate' | 'cpuMicros' | 'peakMib';
type Column = readonly [head: string, cell: (result: Result) => string];

function cell(values: readonly number[], text: (median: number) => string): string {
  if (values.length === 0) return '';
  const { median, spread }: Figure = figureOf(values);
  return spread === undefined ? text(median) : `${text(median)} ±${Math.round(spread * 100)}%`;
}

const own = (head: string, measure: Measure): Column => [
  head,
  ({ samples }) =>
    cell(
      samples.flatMap((sample) => sample?.[measure] ?? []),
      number,
    ),
];

/** Divides round by round, since two workloads of one round shared the machine's good and bad spells. */
function ratio(ours: Result | undefined, theirs: Result | undefined, measure: Measure): string {
  if (!ours || !theirs || ours === theirs) return '';
  const each = ours.samples.flatMap((sample, round) => {
    const other = theirs.samples[round];
    return sample && other ? sample[measure] / other[measure] : [];
  });
  return cell(each, (median) => `${median.toFixed(2)}x`);
}

function section(
  title: string,
  first: string,
  results: readonly Result[],
  columns: readonly Column[],
): string[] {
  if (results.length === 0) return [];
  const head = [first, ...columns.map(([name]) => name)];
  const rows = results.map((result) => [result.workload.title, ...columns.map(([, read]) => read(result))]);
  return [`### ${title}\n\n${table(head, rows)}`];
}

function table(head: readonly string[], rows: readonly (readonly string[])[]): string {
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

/** The rows that the docs show: a workload, and the one that it is compared with. */
const COMPARED_IN_DOCS = [
  ['warren', 'pg-boss'],
  ['warren', 'graphile-worker'],
  ['future', 'warren'],
  ['message', 'two-inserts'],
  ['keyed-message', 'two-inserts'],
  ['inbox-handler', 'own-transaction'],
  ['inbox-handler', 'inbox-by-hand'],
  ['inbox-batch', 'own-transaction'],
  ['saga-steps', 'own-transaction'],
  ['finished-sagas', 'saga-steps'],
] as const;

/** The workloads that `reportForDocs` reads. */
export const IN_DOCS: readonly string[] = COMPARED_IN_DOCS.flat().flatMap((id) => [id, `mysql-${id}`]);

/** What `--write` puts into the docs. */
export function reportForDocs(results: readonly Result[]): string {
  const find = (id: string): Result | undefined => results.find(({ workload }) => workload.id === id);
  const titleOf = ({ workload }: Result): string =>
    workload.id === 'warren' ? 'Draining a backlog' : workload.title;
  const figures = (ours: Result | undefined, theirs: Result | undefined): string => {
    if (!ours) return '';
    const rate = `${number(figureOf(ours.samples.flatMap((sample) => sample?.rate ?? [])).median)}/s`;
    return theirs ? `${rate}, ${ratio(ours, theirs, 'rate')}` : rate;
  };
  const rows = COMPARED_IN_DOCS.flatMap(([id, base]) => {
    const [ours, theirs] = [find(id), find(base)];
    const onMysql = figures(find(`mysql-${id}`), find(`mysql-${base}`));
    return ours && theirs ? [[titleOf(ours), titleOf(theirs), figures(ours, theirs), onMysql]] : [];
  });
  return table(['Workload', 'Compared with', 'PostgreSQL', 'MySQL'], rows);
}

/** Every figure, as Markdown. */
export function report(results: readonly Result[]): string {
  const find = (id: string | undefined): Result | undefined =>
    results.find(({ workload }) => workload.id === id);
  const suite = (name: Workload['suite']): Result[] =>
    results.filter(({ workload }) => workload.suite === name);
  const withBases = (rows: readonly Result[]): Result[] =>
    results.filter(
      (one) => rows.includes(one) || rows.some(({ workload }) => workload.base === one.workload.id),
    );
  const against = (head: string, measure: Measure): Column => [
    head,
    (result) => ratio(result, find(result.workload.base), measure),
  ];
  const latencies = ({ samples }: Result): number[] => samples.flatMap((sample) => sample?.latenciesMs ?? []);
  const backlog: Column = ['Backlog', ({ workload }) => number(workload.count)];
  const cpu = own('CPU µs each', 'cpuMicros');
  const [rate, memory] = [own('Messages/s', 'rate'), own('Peak MiB', 'peakMib')];
  const costs = [against('Rate against the first row', 'rate'), against('CPU against it', 'cpuMicros')];
  return [
    ...section('Draining a backlog', 'Library', suite('drain').toReversed(), [
      ['Order', ({ workload }) => (workload.id === 'warren' ? `over ${number(KEYS)} keys` : 'none')],
      backlog,
      rate,
      cpu,
      memory,
      ["nestjs-warren's rate against it", (result) => ratio(find('warren'), result, 'rate')],
    ]),
    ...section('Draining with large tables', 'Relay', withBases(suite('level')), [
      backlog,
      rate,
      cpu,
      memory,
      ...costs,
      against('Memory against it', 'peakMib'),
    ]),
    ...section(`Committing with ${WRITERS} writers`, 'Transaction', suite('write'), [
      own('Commits/s', 'rate'),
      cpu,
      ...costs,
    ]),
    ...section(
      `From commit to handler, with a poll interval of ${POLL_MS} ms`,
      'Written by',
      suite('latency'),
      [
        ['Messages', (result) => String(latencies(result).length)],
        ['Median ms', (result) => number(figureOf(latencies(result)).median)],
        ['Slowest ms', (result) => number(Math.max(...latencies(result)))],
      ],
    ),
    ...section('The inbox and sagas', 'Handler', withBases([...suite('inbox'), ...suite('saga')]), [
      rate,
      cpu,
      ['Compared with', ({ workload }) => find(workload.base)?.workload.title ?? ''],
      against('Rate against it', 'rate'),
      against('CPU against it', 'cpuMicros'),
    ]),
    ...section('On MySQL', 'Workload', suite('mysql'), [
      own('Each second', 'rate'),
      cpu,
      against('Rate against plain transactions', 'rate'),
      [
        'That ratio on PostgreSQL',
        ({ workload }) => ratio(find(workload.twin), find(find(workload.base)?.workload.twin), 'rate'),
      ],
    ]),
    ...section('Starts on two instances', 'Handler', suite('limit'), [
      own('Starts/s', 'rate'),
      cpu,
      ...costs,
    ]),
  ].join('\n\n');
}
