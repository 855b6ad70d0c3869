import type { VNode } from 'preact';
import type { ConsumerStatus } from '../../lib/consuming/pipeline/stage.js';
import { consumerAction } from '../actions/app-actions.js';
import { linkToQueue } from '../data/address.js';
import { useDashboard } from '../data/dashboard-context.js';
import { keyOf } from '../data/depth-history.js';
import { pauseText, sentence } from '../format.js';
import { Badge } from './feedback.js';

export type Consumer = ConsumerStatus & { readonly connection: string };

const TONES = { consuming: 'ok', standby: 'ok', paused: 'warning', down: 'critical' } as const;

export function useConsumers(): Consumer[] {
  const { connections } = useDashboard().overview;
  return connections.flatMap(({ name, consumers }) =>
    consumers.map((consumer) => ({ ...consumer, connection: name })),
  );
}

export function ConsumerBadge({
  consumer: { state, circuit, failing },
}: {
  consumer: ConsumerStatus;
}): VNode {
  if (state === 'consuming' && circuit === 'open') return <Badge tone="critical">breaker open</Badge>;
  if (state === 'consuming' && failing) return <Badge tone="critical">failing</Badge>;
  return <Badge tone={TONES[state]}>{state}</Badge>;
}

export function ConsumerList({ consumers }: { consumers: readonly Consumer[] }): VNode {
  const { overview, queues, propose } = useDashboard();
  const served = new Set(queues.map(keyOf));
  return (
    <ul class="rows">
      {consumers.map((consumer, index) => {
        const { connection, queue: name, handlers, state, error, pausedEverywhere } = consumer;
        const verb = state === 'paused' ? 'Resume' : 'Pause';
        return (
          <li key={index}>
            <div class="grow">
              <strong>
                {served.has(keyOf({ connection, name })) ? (
                  <a href={linkToQueue({ connection, name })}>{name}</a>
                ) : (
                  name
                )}
              </strong>
              <p class="muted small">{handlers.join(', ')}</p>
              {state === 'standby' && <p class="small">Another instance is active on this ordered queue.</p>}
              {pausedEverywhere && <p class="small">{sentence(pauseText(pausedEverywhere))}</p>}
              {state === 'paused' && !pausedEverywhere && <p class="small">On this instance only.</p>}
              {error && <p class="small">{sentence(error)}</p>}
            </div>
            <ConsumerBadge consumer={consumer} />
            {!overview.readOnly && (
              <button
                class="even"
                aria-label={`${verb} ${name}`}
                onClick={() => propose(consumerAction(consumer, connection, overview.instance))}
              >
                {verb}
              </button>
            )}
          </li>
        );
      })}
    </ul>
  );
}
