import { createHash } from 'node:crypto';

/** A number from 0 up to 1 that depends only on the seed and the label, so not on the order of the draws. */
export function draw(seed: number, label: string | number): number {
  return createHash('sha1').update(`${seed} ${label}`).digest().readUInt32BE(0) / 2 ** 32;
}

/** The seeded choices of one fault, each from 0 up to 1. */
export interface Dice {
  readonly victim: number;
  readonly length: number;
  readonly moment: number;
}

export type FaultCounts<Kind extends string = string> = Partial<Record<Kind, number>>;

/** One round's faults, in the order and with the choices that the seed gives. */
export function planFaults<Kind extends string>(
  faults: FaultCounts<Kind>,
  seed: number,
  round: number = 1,
): { kind: Kind; dice: Dice }[] {
  const planned = (Object.keys(faults) as Kind[]).flatMap((kind) =>
    Array.from({ length: faults[kind] ?? 0 }, (_, index) => {
      const roll = (what: string): number => draw(seed, `${round} ${kind} ${index} ${what}`);
      const dice = { victim: roll('victim'), length: roll('length'), moment: roll('moment') };
      return { kind, dice, place: roll('place') };
    }),
  );
  return planned.sort((a, b) => a.place - b.place).map(({ kind, dice }) => ({ kind, dice }));
}

export function pick<T>(items: readonly T[], { victim }: Dice): T {
  return items[Math.floor(victim * items.length)]!;
}

export function between(min: number, max: number, share: number): number {
  return min + (max - min) * share;
}
