import { Fragment, type VNode } from 'preact';
import { Card } from './sections.js';

type Fact = readonly [label: string, value: string | undefined];

const asFacts = (table: object): Fact[] =>
  Object.entries(table).map(([name, value]) => [
    name,
    typeof value === 'string' ? value : JSON.stringify(value),
  ]);

/** Names and their values. A fact without a value is left out. */
export function Facts({ facts }: { facts: readonly Fact[] }): VNode {
  return (
    <dl class="facts">
      {facts.map(
        ([label, value], index) =>
          value !== undefined && (
            <Fragment key={index}>
              <dt>{label}</dt>
              <dd>{value}</dd>
            </Fragment>
          ),
      )}
    </dl>
  );
}

type MessageTables = Readonly<{ first: readonly Fact[]; properties: object; headers: object }>;

/** A message's properties, after the facts in `first`, and its headers if it has any. */
export function PropertyCards({ first, properties, headers }: MessageTables): VNode {
  return (
    <div class="stack">
      <Card title="Properties">
        <Facts facts={[...first, ...asFacts(properties)]} />
      </Card>
      {Object.keys(headers).length > 0 && (
        <Card title="Headers">
          <Facts facts={asFacts(headers)} />
        </Card>
      )}
    </div>
  );
}
