import { Fragment, type VNode } from 'preact';

export const asFacts = (table: object): [string, string][] =>
  Object.entries(table).map(([name, value]) => [
    name,
    typeof value === 'string' ? value : JSON.stringify(value),
  ]);

/** Names and their values. A fact without a value is left out. */
export function Facts({ facts }: { facts: readonly (readonly [string, string | undefined])[] }): VNode {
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
