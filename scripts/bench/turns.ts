// The subjects of a round take short turns, so that a slow spell of the machine falls on all of them alike.
import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readSync, writeSync } from 'node:fs';
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';

const WAITING = 'waiting';
const TURN_TIMEOUT_MS = 60_000;

/** In a subject, which gives a `result` at the end of a leg. It blocks the thread, which stops any client without its help. */
export function awaitTurn(result?: object): void {
  writeSync(1, `${result ? JSON.stringify(result) : WAITING}\n`);
  if (readSync(0, Buffer.alloc(1)) === 0) process.exit(1);
}

/** A subject's process. */
export class Player<Result> {
  /** One for each leg that it has finished. */
  readonly results: Result[] = [];
  private readonly child: ChildProcessByStdio<Writable, Readable, null>;
  private readonly lines: AsyncIterator<string, undefined>;

  constructor(
    private readonly name: string,
    args: readonly string[],
  ) {
    this.child = spawn(process.execPath, args, { stdio: ['pipe', 'pipe', 'inherit'] });
    // A subject that has died is reported by the end of its output.
    this.child.stdin.on('error', () => undefined);
    this.lines = createInterface(this.child.stdout)[Symbol.asyncIterator]();
  }

  /** Resolves when it waits for a turn. */
  async atRest(): Promise<void> {
    const { value: line } = await this.inTime(this.lines.next());
    if (line?.startsWith('{')) this.results.push(JSON.parse(line) as Result);
    else if (line !== WAITING) throw new Error(`${this.name} failed or hung: ${line ?? 'it has ended'}`);
  }

  takeTurn(): Promise<void> {
    this.child.stdin.write('.');
    return this.atRest();
  }

  /** Gives the last turn, in which the subject closes its client. */
  async finish(): Promise<void> {
    this.child.stdin.write('.');
    const code = this.child.exitCode ?? ((await this.inTime(once(this.child, 'exit'))) as unknown[])[0];
    if (code !== 0) throw new Error(`${this.name} failed or hung while it closed`);
  }

  stop(): void {
    this.child.kill('SIGKILL');
  }

  private inTime<T>(step: Promise<T>): Promise<T> {
    const timer = setTimeout(() => this.stop(), TURN_TIMEOUT_MS);
    return step.finally(() => clearTimeout(timer));
  }
}

/** Gives turns until all have finished this leg. The order is drawn anew for each pass, so that none always follows the same one. */
export async function playLeg(players: readonly Player<unknown>[], leg: number): Promise<void> {
  for (let left = players; left.length > 0; left = left.filter(({ results }) => results.length === leg)) {
    const drawn = left.map((player) => ({ player, lot: Math.random() })).sort((a, b) => a.lot - b.lot);
    for (const { player } of drawn) await player.takeTurn();
  }
}
