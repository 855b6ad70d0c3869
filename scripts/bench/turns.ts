// The subjects of a round take short turns, so that a slow spell of the machine falls on all of them alike.
import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { readSync, writeSync } from 'node:fs';
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';

const WAITING = 'waiting';
const TURN_TIMEOUT_MS = 60_000;

/** In a subject. It blocks the thread, which stops any client without its help. */
export function awaitTurn(): void {
  writeSync(1, `${WAITING}\n`);
  if (readSync(0, Buffer.alloc(1)) === 0) process.exit(1);
}

/** A subject's process, whose last line of output is its result as JSON. */
export class Player<Result> {
  result: Result | undefined;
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

  /** Resolves when it waits for a turn, or has ended. */
  async atRest(): Promise<void> {
    const timer = setTimeout(() => this.stop(), TURN_TIMEOUT_MS);
    try {
      const { value: line } = await this.lines.next();
      if (line === WAITING) return;
      if (!line?.startsWith('{')) throw new Error(`${this.name} failed or hung: ${line ?? 'it has ended'}`);
      this.result = JSON.parse(line) as Result;
      await this.lines.next();
    } finally {
      clearTimeout(timer);
    }
  }

  takeTurn(): Promise<void> {
    this.child.stdin.write('.');
    return this.atRest();
  }

  stop(): void {
    this.child.kill('SIGKILL');
  }
}

/** Gives turns until all have ended. The order is drawn anew for each pass, so that none always follows the same one. */
export async function playOut(players: readonly Player<unknown>[]): Promise<void> {
  for (let left = [...players]; left.length > 0; left = left.filter(({ result }) => result === undefined)) {
    const drawn = left.map((player) => ({ player, lot: Math.random() })).sort((a, b) => a.lot - b.lot);
    for (const { player } of drawn) await player.takeTurn();
  }
}
