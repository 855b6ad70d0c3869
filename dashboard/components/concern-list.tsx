import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { linkToQueue } from '../data/address.js';
import type { Concern } from '../data/concerns.js';
import { number } from '../format.js';
import { Icon } from './icon.js';

const SHOWN_AT_FIRST = 6;
const SHOWN_PER_CLICK = 50;

export function ConcernList({
  concerns,
  hasSubjects,
}: {
  concerns: readonly Concern[];
  hasSubjects: boolean;
}): VNode {
  const [shown, setShown] = useState(SHOWN_AT_FIRST);
  return (
    <>
      <ul class="rows concerns">
        {concerns
          .slice(0, shown)
          .map(({ severity, connection, queue, subject, problem, remedy, link }, index) => (
            <li key={index}>
              <Icon name={severity} label={severity} />
              <div class="grow">
                {hasSubjects && (
                  <strong class="subject">
                    {queue === undefined ? (
                      subject
                    ) : (
                      <a href={linkToQueue({ connection, name: queue })}>{subject}</a>
                    )}
                  </strong>
                )}{' '}
                {problem}
                {remedy && <p class="muted small">{remedy}</p>}
              </div>
              {link && (
                <a class="button" href={link.href} aria-label={`${link.label}: ${subject}`}>
                  {link.label}
                </a>
              )}
            </li>
          ))}
      </ul>
      {concerns.length > shown && (
        <div class="card-footer">
          <button onClick={() => setShown(shown + SHOWN_PER_CLICK)}>
            Show more ({number(concerns.length - shown)} left)
          </button>
        </div>
      )}
    </>
  );
}
