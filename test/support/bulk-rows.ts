import type { PublishResult } from 'nestjs-warren';
import { tap } from 'rxjs';

export const row = (payload: unknown, routingKey = 'rows') => ({ exchange: '', routingKey, payload });

/** A source that knows how far it has run ahead of the results. */
export function counted(total: number) {
  const counts = { pulled: 0, answered: 0, lead: 0, isClosed: false };
  function* rows() {
    try {
      while (counts.pulled < total) {
        counts.lead = Math.max(counts.lead, ++counts.pulled - counts.answered);
        yield row(counts.pulled);
      }
    } finally {
      counts.isClosed = true;
    }
  }
  return { counts, rows: rows(), answer: tap<PublishResult>(() => counts.answered++) };
}
