import type { MemoryMark } from './bulk-memory.js';
import { CONTENDERS, type ContenderName, NEST_PEERS, PEERS } from './contender.js';
import { type Figure, figuresOf, pairedRatios, type Ratios, ratios, type Result } from './figures.js';
import { SUITES } from './workloads.js';

export function number(value: number): string {
  return value.toLocaleString('en-US', { maximumSignificantDigits: 3 });
}

function withSpread(text: string, { spread }: Figure): string {
  return spread === undefined ? text : `${text} ±${Math.round(spread * 100)}%`;
}

export const cell = (figure: Figure | undefined): string =>
  figure ? withSpread(number(figure.median), figure) : '';
const times = (figure: Figure | undefined): string =>
  figure ? withSpread(`${figure.median.toFixed(2)}x`, figure) : '';
const share = (figure: Figure | undefined): string => (figure ? `${Math.round(figure.median * 100)}%` : '');
export const both = (ratio: Ratios | undefined): string[] => [times(ratio?.rate), times(ratio?.cpu)];

export function table(head: readonly string[], rows: readonly (readonly string[])[]): string {
  if (rows.length === 0) return '';
  const widths = head.map((_, column) =>
    Math.max(3, ...[head, ...rows].map((row) => row[column]?.length ?? 0)),
  );
  const line = (cells: readonly string[]): string =>
    `| ${cells.map((text, column) => text.padEnd(widths[column] ?? 0)).join(' | ')} |`;
  return [line(head), line(widths.map((width) => '-'.repeat(width))), ...rows.map(line)].join('\n');
}

const section = (title: string, body: string): string => body && `### ${title}\n\n${body}`;
const joined = (parts: readonly string[]): string => parts.filter((part) => part !== '').join('\n\n');

export const isMain = ({ workload }: Result): boolean => SUITES.main.some(({ id }) => id === workload.id);

const OWN_HEAD = ['Workload', 'Rounds', 'Messages/s', 'CPU µs each'];

function ownCells(result: Result): string[] {
  const { rate, cpuMicros } = figuresOf(result, 'warren');
  return [result.workload.title, String(result.samples.get('warren')?.length), cell(rate), cell(cpuMicros)];
}

/** Ours against the better Nest peer, and against one more contender. */
function comparison(results: readonly Result[], lastHead: string, last: (result: Result) => string): string {
  const rows = results.map((result) => [
    ...ownCells(result),
    ...both(ratios(result, NEST_PEERS)),
    last(result),
  ]);
  return table([...OWN_HEAD, 'Rate against the peer', 'CPU against the peer', lastHead], rows);
}

/** Ours alone, with one thing changed. */
function variations(results: readonly Result[]): string {
  const rows = results.flatMap((result) => {
    const base = results.find(({ workload }) => workload.id === result.workload.base);
    if (!base) return result.workload.kind === 'stream' ? [[...ownCells(result), '', '']] : [];
    return [[...ownCells(result), ...both(pairedRatios(result, 'warren', base, 'warren'))]];
  });
  return table([...OWN_HEAD, 'Rate against the plain form', 'CPU against the plain form'], rows);
}

/** The figures of each client that a user could choose. */
function byClient(results: readonly Result[]): string {
  const clients: readonly ContenderName[] = ['warren', ...PEERS];
  const row = (
    result: Result,
    title: string,
    measure: 'rate' | 'p99Ms' | 'totalMs' | 'peakMib',
  ): string[] => [
    title,
    ...clients.map((name) => (result.samples.has(name) ? cell(figuresOf(result, name)[measure]) : '')),
  ];
  const rows = results.flatMap((result) => {
    const { kind, title, features, id } = result.workload;
    if (kind === 'boot') return [row(result, `${title}: ms`, 'totalMs')];
    if (!isMain(result) || features.length > 0) return [];
    return [
      row(result, `${title}: messages/s`, 'rate'),
      ...(kind === 'rpc' ? [row(result, `${title}: p99 ms`, 'p99Ms')] : []),
      ...(id === 'consume' ? [row(result, `${title}: peak MiB`, 'peakMib')] : []),
    ];
  });
  return table(['Figure', ...clients.map((name) => CONTENDERS[name])], rows);
}

function memory(marks: readonly MemoryMark[]): string {
  const rows = marks.map(({ messages, heapMib, peakMib }) => [
    `After ${number(messages)} messages`,
    number(heapMib),
    number(peakMib),
  ]);
  return table(['publishAll from a generator, one run', 'Live heap MiB', 'Peak MiB'], rows);
}

/** The figures by which a user would choose a client or a feature. */
export function reportForUsers(all: readonly Result[], marks: readonly MemoryMark[]): string {
  const results = all.filter(({ samples }) => samples.has('warren'));
  const others = results.filter(
    ({ workload }) => workload.kind !== 'boot' && SUITES.variants.some(({ id }) => id === workload.id),
  );
  const ofReplay = (result: Result): string => share(ratios(result, ['replay'])?.rate);
  const ofAmqplib = (result: Result): string => times(ratios(result, ['amqplib'])?.rate);
  return joined([
    section('Main workloads', comparison(results.filter(isMain), "Share of the broker's limit", ofReplay)),
    section('Client by client', byClient(all)),
    section('Other workloads', comparison(others, 'Rate against amqplib', ofAmqplib)),
    section('What a feature costs', variations(results)),
    section('Memory in bulk', memory(marks)),
  ]);
}

function details(result: Result): string {
  const rows = [...result.samples.keys()].map((contender) => {
    const { rate, cpuMicros, brokerCpuMicros, p50Ms, p99Ms, peakMib } = figuresOf(result, contender);
    return [CONTENDERS[contender], ...[rate, cpuMicros, brokerCpuMicros, p50Ms, p99Ms, peakMib].map(cell)];
  });
  const head = ['Messages/s', 'CPU µs each', 'Broker CPU µs', 'p50 ms', 'p99 ms', 'Peak MiB'];
  return table([result.workload.title, ...head], rows);
}

/** Every figure, and the working tree against the last release. */
export function reportForDevelopers(results: readonly Result[]): string {
  const released = results.flatMap((result) => {
    const ratio = ratios(result, ['released']);
    return ratio ? [[result.workload.title, ...both(ratio)]] : [];
  });
  return joined([
    section('Every figure', joined(results.filter(({ workload }) => workload.kind !== 'boot').map(details))),
    section('Against the last release', table(['Workload', 'Rate', 'CPU'], released)),
  ]);
}
