import type { ComponentChildren, VNode } from 'preact';
import type { Progress } from '../data/api.js';
import { fullTime, number, relativeTime } from '../format.js';
import { Icon, type Tone } from './icon.js';

interface MessageProps {
  readonly tone?: Tone;
  readonly title: string;
  readonly children?: ComponentChildren;
  readonly button?: ComponentChildren;
}

export function Callout({ tone = 'neutral', title, children, button }: MessageProps): VNode {
  return (
    <div class={`callout ${tone}`} role={tone === 'critical' ? 'alert' : 'status'}>
      <Icon name={tone} />
      <div class="grow">
        <strong>{title}</strong>
        {children && <p>{children}</p>}
      </div>
      {button}
    </div>
  );
}

/** Stands where there is nothing to show, and says why and what to do. */
export function Placeholder({ tone = 'neutral', title, children, button }: MessageProps): VNode {
  return (
    <div class="placeholder" role={tone === 'critical' ? 'alert' : undefined}>
      <Icon name={tone} />
      <strong>{title}</strong>
      {children && <p>{children}</p>}
      {button}
    </div>
  );
}

export function ProgressBar({
  label,
  progress,
}: {
  label: string;
  progress?: Pick<Progress, 'read' | 'total'>;
}): VNode {
  const known = progress && progress.total > 0 ? progress : undefined;
  return (
    <label class="progress">
      <span>
        {label}
        {known ? `: ${number(known.read)} of ${number(known.total)} messages checked` : '…'}
      </span>
      {known ? <progress key="known" max={known.total} value={known.read} /> : <progress key="unknown" />}
    </label>
  );
}

export function Badge({ tone = 'neutral', children }: { tone?: Tone; children: ComponentChildren }): VNode {
  return <span class={`badge ${tone}`}>{children}</span>;
}

export function Time({ at }: { at: string | number | undefined }): VNode {
  if (at === undefined) return <>at an unknown time</>;
  return (
    <time dateTime={new Date(at).toISOString()} title={fullTime(at)}>
      {relativeTime(at)}
    </time>
  );
}
