import type { MemoryMark } from './bulk-memory.js';
import { CONTENDERS, NEST_PEERS } from './contender.js';
import { type Figure, figuresOf, pairedRatios, type Ratios, ratios, type Result } from './figures.js';

export function number(value: number): string {
  return value.toLocaleString('en-US', { maximumSignificantDigits: 3 });
}

function cell(figure: Figure | undefined): string {
  return figure ? `${number(figure.median)} ±${Math.round(figure.spread * 100)}%` : '';
}

function table(head: readonly string[], rows: readonly (readonly string[])[]): string {
  if (rows.length === 0) return '';
  const widths = head.map((_, column) =>
    Math.max(3, ...[head, ...rows].map((row) => row[column]?.length ?? 0)),
  );
  const line = (cells: readonly string[]): string =>
    `| ${cells.map((text, column) => text.padEnd(widths[column] ?? 0)).join(' | ')} |`;
  return [line(head), line(widths.map((width) => '-'.repeat(width))), ...rows.map(line)].join('\n');
}

function times({ median, spread }: Figure): string {
  return `${median.toFixed(2)}x ±${Math.round(spread * 100)}%`;
}

function versus(ratio: Ratios | undefined): string {
  return ratio ? `${times(ratio.rate)} rate, ${times(ratio.cpu)} CPU` : '';
}

/** Each target, and how far our own frames would get with no client behind them. */
function targets(results: readonly Result[]): string {
  const rows = results.flatMap((result) => {
    const { title, target } = result.workload;
    const ratio = ratios(result);
    if (!target || !ratio) return [];
    const isMet = ratio.rate.median >= target.rate && ratio.cpu.median <= (target.cpu ?? Infinity);
    const goal = `${target.rate}x rate${target.cpu ? `, ${target.cpu}x CPU` : ''}: ${isMet ? 'met' : 'missed'}`;
    const ceiling = ratios(result, NEST_PEERS, 'replay');
    return [[title, versus(ratio), goal, ceiling ? `${times(ceiling.rate)} rate` : '']];
  });
  return table(['Against the better Nest peer', CONTENDERS.warren, 'Target', CONTENDERS.replay], rows);
}

/** Ours against the peers, a line for each workload. */
function summary(results: readonly Result[]): string {
  const rows = results
    .filter(({ workload }) => workload.kind !== 'boot')
    .map((result) => [
      result.workload.title,
      ...[NEST_PEERS, ['amqplib'] as const, ['rabbitmq-client'] as const].map((peers) =>
        versus(ratios(result, peers)),
      ),
    ]);
  return table(
    ['Workload', 'Against the better Nest peer', 'Against amqplib', 'Against rabbitmq-client'],
    rows,
  );
}

function details(result: Result): string {
  const { kind, title } = result.workload;
  const latency = kind === 'consume' ? [] : ['p50 ms', 'p99 ms'];
  const head = kind === 'boot' ? ['ms'] : ['Messages/s', 'CPU µs each', 'Broker CPU µs', ...latency];
  const rows = [...result.samples.keys()].map((contender) => {
    const { rate, cpuMicros, brokerCpuMicros, totalMs, p50Ms, p99Ms, peakMib } = figuresOf(result, contender);
    const figures =
      kind === 'boot'
        ? [totalMs]
        : [rate, cpuMicros, brokerCpuMicros, ...(latency.length > 0 ? [p50Ms, p99Ms] : [])];
    return [CONTENDERS[contender], ...figures.map(cell), cell(peakMib)];
  });
  return table([title, ...head, 'Peak MiB'], rows);
}

/** Ours alone, as the load grows. */
function scaling(results: readonly Result[]): string {
  const rows = results.map((result) => {
    const { rate, cpuMicros, peakMib } = figuresOf(result, 'warren');
    const base = results.find(({ workload }) => workload.id === result.workload.grows);
    const growth = base ? times(pairedRatios(result, 'warren', base, 'warren').cpu) : '';
    return [result.workload.title, cell(rate), cell(cpuMicros), growth, cell(peakMib)];
  });
  return table(
    ['nestjs-warren alone', 'Messages/s', 'CPU µs each', 'CPU against the smaller load', 'Peak MiB'],
    rows,
  );
}

function memory(marks: readonly MemoryMark[]): string {
  const rows = marks.map(({ messages, heapMib, peakMib }) => [
    `After ${number(messages)} messages`,
    number(heapMib),
    number(peakMib),
  ]);
  return table(['publishAll from a generator, one run', 'Live heap MiB', 'Peak MiB'], rows);
}

export function report(results: readonly Result[], marks: readonly MemoryMark[]): string {
  const compared = results.filter(({ workload }) => workload.contenders.length > 1);
  const alone = results.filter(({ workload }) => workload.contenders.length === 1);
  const parts = [
    targets(compared),
    summary(compared),
    scaling(alone),
    memory(marks),
    ...compared.map(details),
  ];
  return parts.filter((part) => part !== '').join('\n\n');
}
