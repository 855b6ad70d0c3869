import type { VNode } from 'preact';
import type { Address } from '../../data/address.js';
import { OutboxRowView } from './outbox-row.js';
import { OutboxView, ScheduledView } from './outbox.js';
import { SagaView } from './saga.js';
import { SagasView } from './sagas.js';

/** The view of the outbox or of the sagas that an address names, if it names one. */
export function databaseView({ path, query }: Address): VNode | undefined {
  const [section, name, id] = path;
  const { connection = 'default', owner } = query;
  const key = JSON.stringify([path, connection, owner]);
  if (section === 'scheduled') return <ScheduledView query={query} />;
  if (section === 'outbox')
    return id === undefined ? (
      <OutboxView query={query} />
    ) : (
      <OutboxRowView key={key} connection={connection} owner={owner} id={id} />
    );
  if (section !== 'sagas') return undefined;
  return id === undefined || name === undefined || owner === undefined ? (
    <SagasView name={name} query={{ contains: id, ...query }} />
  ) : (
    <SagaView key={key} id={{ connection, owner, name, key: id }} />
  );
}
