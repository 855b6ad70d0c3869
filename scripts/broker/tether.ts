import { spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Socket } from 'node:net';

/**
 * Runs a shell command when this process ends, unless the returned function is called first.
 * A shell in a session of its own waits for our end of a pipe to close. Unlike a signal handler,
 * that also covers SIGKILL, and it leaves the program's own handling of Ctrl-C alone.
 */
export function afterExit(command: string, argument: string): () => void {
  const watcher = spawn('/bin/sh', ['-c', `read _; ${command}`, 'sh', argument], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  watcher.unref();
  (watcher.stdin as Socket).unref();
  return () => void watcher.kill('SIGKILL');
}

/** A server process that cannot outlive this one. */
export interface TetheredProcess {
  readonly pid: number | undefined;
  running(): boolean;
  /** The end of what it printed. */
  output(): string;
  /** Sends the signal and waits for the exit. */
  end(signal: NodeJS.Signals): Promise<void>;
}

export async function spawnTethered(
  command: string,
  args: readonly string[],
  options: { cwd: string; env: NodeJS.ProcessEnv },
): Promise<TetheredProcess> {
  // Detached, so that Ctrl-C reaches the program first and it can drain against a live broker.
  const child = spawn(command, args, { ...options, detached: true, stdio: ['ignore', 'pipe', 'pipe'] });
  await once(child, 'spawn').catch((cause: NodeJS.ErrnoException) => {
    const searched = command.includes('/') ? '' : ` in ${options.env.PATH}`;
    const reason = cause.code === 'ENOENT' ? `was not found${searched}` : `could not be run (${cause.code})`;
    throw new Error(`The program ${command} ${reason}.`, { cause });
  });
  const exited = once(child, 'exit').then(afterExit('kill -9 "-$1"', String(child.pid)));
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk: Buffer) => (output = (output + chunk.toString()).slice(-4000)));
  }
  return {
    pid: child.pid,
    running: () => child.exitCode === null && child.signalCode === null,
    output: () => output,
    end: async (signal) => {
      child.kill(signal);
      await exited;
    },
  };
}
