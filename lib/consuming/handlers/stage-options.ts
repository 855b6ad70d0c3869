import type { Fields, OptionParser } from '../../primitives/option-parser.js';

/** The options of all stages. Each stage adds its own, with their JSDoc, in a `declare module` block. */
// oxlint-disable-next-line no-unused-vars -- The stages' declarations use the parameter.
export interface StageOptions<Payload = any> {}

/** Each stage adds the type of its static `options` here, under a name of its own. */
export interface StageRules {}

/** A place where options are stated. `'defaults'` is the module's `consumers` option. */
export type OptionTaker = 'defaults' | 'consumer' | 'event' | 'rpc' | 'saga' | 'stream' | 'pull';

/** How one option of a stage is read and checked. */
interface OptionRule<Value = any> {
  readonly parse: OptionParser<Value>;
  /** The handlers of one queue must agree on an option that is per queue. Its stage finds it in `plan.options`. */
  readonly per: 'queue' | 'handler';
  /** A default reaches only the other takers that are listed. For that purpose, a saga's steps are event handlers and consumers. */
  readonly takenBy: readonly OptionTaker[];
  /** The options that cannot stand beside this one, each with the reason that the boot then gives. */
  readonly refuses?: Readonly<Record<string, string>>;
  /** The options without which this one means nothing, each with the reason that the boot then gives. */
  readonly needs?: Readonly<Record<string, string>>;
  /** Applies the module's `handlers` option to the decorator's value. By default, the override replaces the value. */
  merge?(own: Value, override: Value): Value;
  /** Gives values that mean the same one form, before those of a queue's handlers are compared. */
  normalize?(value: Value | undefined): Value | undefined;
}

export type OptionRules = {
  readonly [Key in keyof StageOptions]?: OptionRule<NonNullable<StageOptions[Key]>>;
};

type KeysTakenBy<Taker, Rules> = Rules extends unknown
  ? {
      [Key in keyof Rules]: Rules[Key] extends { takenBy: readonly (infer Takers)[] }
        ? Taker extends Takers
          ? Key
          : never
        : never;
    }[keyof Rules]
  : never;

/** The stages' options that can be stated in one place. */
export type StageOptionsOf<Taker extends OptionTaker, Payload = any> = Pick<
  StageOptions<Payload>,
  KeysTakenBy<Taker, StageRules[keyof StageRules]> & keyof StageOptions
>;

/** The parsers of those of `Options` that belong to no stage. */
export type CoreFields<Options> = Fields<Omit<Options, keyof StageOptions>>;

type Stages = readonly (object & { readonly options?: OptionRules })[];

export function rulesOf(stages: Stages): [keyof StageOptions, OptionRule][] {
  return stages.flatMap(({ options = {} }) => Object.entries(options) as [keyof StageOptions, OptionRule][]);
}

export function stageFields<Taker extends OptionTaker>(
  stages: Stages,
  taker: Taker,
): Fields<StageOptionsOf<Taker>> {
  const taken = rulesOf(stages).filter(([, { takenBy }]) => takenBy.includes(taker));
  return Object.fromEntries(taken.map(([key, { parse }]) => [key, parse])) as Fields<StageOptionsOf<Taker>>;
}

export function optionsNotTakenBy(stages: Stages, taker: OptionTaker): (keyof StageOptions)[] {
  return rulesOf(stages).flatMap(([key, { takenBy }]) => (takenBy.includes(taker) ? [] : key));
}

/** Says why the stages' options among a handler's settings do not go with the rest. */
export function optionClashes(stages: Stages, settings: StageOptions): string[] {
  const isSet = (key: string): boolean => (Reflect.get(settings, key) ?? false) !== false;
  return rulesOf(stages)
    .filter(([key]) => isSet(key))
    .flatMap(([, { refuses = {}, needs = {} }]) => [
      ...Object.entries(refuses).filter(([other]) => isSet(other)),
      ...Object.entries(needs).filter(([other]) => !isSet(other)),
    ])
    .map(([, reason]) => reason);
}
