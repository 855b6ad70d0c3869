import type { VNode } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import uPlot from 'uplot';
import { type Depth, type Queue, type Series, totalOf } from '../data/depth-history.js';
import { clockTime, duration, number } from '../format.js';

const LABELS: Record<Depth, readonly [name: string, meaning: string]> = {
  ready: ['Ready', 'for a consumer'],
  waiting: ['Waiting', 'for a retry or a delay'],
  parked: ['Parked', 'until a person acts'],
};
const CHART_HEIGHT = 56;
const SPARK = { width: 88, height: 24, samples: 100 };

function createChart(element: HTMLElement, onHover: (index: number | undefined) => void): uPlot {
  // The style sheet owns the colours. They are looked up for each drawing, so a change of theme shows.
  const color = (): string => getComputedStyle(element).color;
  const fill = (): string => color().replace(/^rgb\((.*)\)$/, 'rgba($1, 0.12)');
  const options: uPlot.Options = {
    width: element.clientWidth,
    height: CHART_HEIGHT,
    padding: [4, 0, 2, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, y: false }, points: { show: false } },
    axes: [{ show: false }, { show: false }],
    scales: { y: { range: (_, __, max) => [0, Math.max(max ?? 0, 1) * 1.15] } },
    series: [{}, { stroke: color, fill, width: 2, points: { show: false } }],
    hooks: { setCursor: [({ cursor }) => onHover(cursor.idx ?? undefined)] },
  };
  return new uPlot(options, [[], []], element);
}

function trendOf(seconds: readonly number[], values: readonly (number | null)[]): string {
  const start = values.findIndex((value) => value !== null);
  const latest = values.at(-1) ?? null;
  if (latest === null) return start < 0 ? 'Not known' : 'The last known count';
  if (start === values.length - 1) return 'Charted from now on';
  const change = latest - (values[start] ?? 0);
  const span = duration(Math.max(Math.round((seconds.at(-1) ?? 0) - (seconds[start] ?? 0)), 1) * 1000);
  return change === 0
    ? `Same as ${span} ago`
    : `${change > 0 ? 'Up' : 'Down'} ${number(Math.abs(change))} in ${span}`;
}

function DepthTile({ depth, count, series }: { depth: Depth; count: number | null; series: Series }): VNode {
  const frame = useRef<HTMLDivElement>(null);
  const chart = useRef<uPlot | undefined>(undefined);
  const [hovered, setHovered] = useState<number>();
  const [name, meaning] = LABELS[depth];
  const { seconds, [depth]: values } = series;

  useEffect(() => {
    const element = frame.current as HTMLElement;
    const plot = (chart.current = createChart(element, setHovered));
    const observer = new ResizeObserver(() =>
      plot.setSize({ width: element.clientWidth, height: CHART_HEIGHT }),
    );
    observer.observe(element);
    return () => {
      observer.disconnect();
      plot.destroy();
    };
  }, []);
  useEffect(() => {
    // One sample makes no line, so it is drawn as a level one.
    const [only = 0] = seconds;
    chart.current?.setData(
      seconds.length === 1
        ? [
            [only - 1, only],
            [...values, ...values],
          ]
        : [[...seconds], [...values]],
    );
  }, [series, seconds.at(-1)]);

  const hoveredAt = hovered === undefined ? undefined : seconds[hovered];
  return (
    <section class={`card tile ${depth}`} aria-label={name}>
      <h2>
        {name} <span class="muted wide-only">{meaning}</span>
      </h2>
      <p class={`figure ${values.at(-1) === null ? 'muted' : depth === 'parked' && count ? 'critical' : ''}`}>
        {number(count)}
      </p>
      <p class="muted small">
        {hoveredAt === undefined
          ? trendOf(seconds, values)
          : `${number(values[hovered ?? 0] ?? null)} at ${clockTime(hoveredAt * 1000)}`}
      </p>
      <div class={values.some(Boolean) ? 'chart' : 'chart idle'} ref={frame} aria-hidden="true" />
    </section>
  );
}

/** The three depths of these queues, now and since the page was opened. */
export function DepthTiles({ queues, series }: { queues: readonly Queue[]; series: Series }): VNode {
  return (
    <div class="tiles">
      {(['ready', 'waiting', 'parked'] as const).map((depth) => (
        <DepthTile key={depth} depth={depth} count={totalOf(queues, depth)} series={series} />
      ))}
    </div>
  );
}

/** The last minutes of a queue's depths on one scale. It is plain SVG, since a table holds dozens. */
export function Sparkline({ series }: { series: Series }): VNode {
  const lines = (['waiting', 'ready', 'parked'] as const)
    .map((depth) => ({
      depth,
      values: series[depth].slice(-SPARK.samples).filter((value) => value !== null),
    }))
    .filter(({ depth, values }) => depth === 'ready' || values.some(Boolean));
  const max = Math.max(1, ...lines.flatMap(({ values }) => values));
  const pointsOf = (values: number[]): string =>
    (values.length === 1 ? [...values, ...values] : values)
      .map(
        (value, index, all) =>
          `${(index / (all.length - 1)) * SPARK.width},${SPARK.height - 2 - (value / max) * (SPARK.height - 4)}`,
      )
      .join(' ');
  return (
    <svg class="sparkline" width={SPARK.width} height={SPARK.height} aria-hidden="true">
      {lines.map(({ depth, values }) => (
        <polyline key={depth} class={values.some(Boolean) ? depth : 'idle'} points={pointsOf(values)} />
      ))}
    </svg>
  );
}
