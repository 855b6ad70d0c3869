import type { VNode } from 'preact';

const CIRCLE = 'M12 3a9 9 0 1 0 0 18a9 9 0 0 0 0-18';

/** Each tone has a shape of its own, so that no state is told by colour alone. */
const PATHS = {
  ok: `${CIRCLE}M8 12.500l2.800 2.800L16 9.500`,
  critical: 'M8.300 3h7.400L21 8.300v7.400L15.700 21H8.300L3 15.700V8.300zM12 7.500v5.500M12 16.500v.010',
  warning: 'M12 4l9.500 16h-19zM12 10v4.500M12 17.300v.010',
  neutral: `${CIRCLE}M12 11v5.500M12 7.700v.010`,
  theme: `${CIRCLE}M12 3v18M12 8l4-3.500M12 13l7.500-6M12 18l8.500-7`,
} as const;

export type Tone = 'ok' | 'critical' | 'warning' | 'neutral';

export function Icon({ name, label }: { name: keyof typeof PATHS; label?: string }): VNode {
  return (
    <svg class={`icon ${name}`} viewBox="0 0 24 24" role="img" aria-label={label} aria-hidden={!label}>
      <path d={PATHS[name]} />
    </svg>
  );
}
