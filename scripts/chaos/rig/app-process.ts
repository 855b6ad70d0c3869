import { type ChildProcess, spawn } from 'node:child_process';
import { closeSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { afterExit } from '../../broker/tether.js';
import { type AppCommand, type AppSettings, PLANNED_EXIT_CODE } from './settings.js';

/** The default `shutdownTimeoutMs` for the handlers and again for the publishes, and time to close. */
const EXIT_TIMEOUT_MS = 50_000;
const MAX_RESTARTS = 50;

/** A Nest app in a process of its own. With `restarts`, it is started again when it dies, as by a service manager. */
export class AppProcess<Command> {
  /** The ends that nobody asked for or planned, and the unclean ones. */
  readonly crashes: string[] = [];
  /** How often the process did not end when asked to. */
  hangs: number = 0;
  /** How often the process ended without a shutdown, by plan or by SIGKILL. */
  deaths: number = 0;
  /** Whether this life of the process has finished booting. */
  isReady: boolean = false;
  /** How often the app has reported that it sent all that it was asked to. */
  rests: number = 0;
  peakRss: number = 0;
  readonly retained: { readonly bytes: number; readonly rss: number }[] = [];
  private child: ChildProcess | undefined;
  private exited: Promise<void> = Promise.resolve();
  private askedTo: 'SIGKILL' | 'SIGTERM' | 'close' | undefined;
  private restartsLeft: number;

  constructor(
    private readonly script: string,
    readonly settings: AppSettings,
    restarts: boolean,
  ) {
    this.restartsLeft = restarts ? MAX_RESTARTS : 0;
  }

  get name(): string {
    return this.settings.name;
  }

  get isRunning(): boolean {
    return this.child !== undefined;
  }

  start(...args: string[]): void {
    const { folder } = this.settings;
    const log = openSync(join(folder, `${this.name}.log`), 'a');
    const command = [
      '--expose-gc',
      join(folder, `${this.script}.mjs`),
      JSON.stringify(this.settings),
      ...args,
    ];
    const env = { ...process.env, NO_COLOR: '1' };
    const child = spawn(process.execPath, command, { env, stdio: ['ignore', log, log, 'ipc'] });
    closeSync(log);
    this.child = child;
    this.askedTo = undefined;
    this.isReady = false;
    this.exited = new Promise((resolve) => {
      child.on('exit', (code, signal) => {
        this.onExit(code, signal);
        resolve();
      });
    });
  }

  tell(command: Command | AppCommand): void {
    this.child?.send(command as object, () => {});
  }

  /** Stops the process, as a long pause of its machine would, until `meanwhile` has ended. */
  async freeze<T>(meanwhile: () => Promise<T>): Promise<T> {
    const { child } = this;
    // A frozen app cannot see that the run has ended, so it would stay for ever after a Ctrl-C.
    const release = child && afterExit('kill -9 "$1"', String(child.pid));
    child?.kill('SIGSTOP');
    try {
      return await meanwhile();
    } finally {
      child?.kill('SIGCONT');
      release?.();
    }
  }

  /** With `close`, the app closes itself, and then nothing may keep the process alive. */
  async end(how: 'SIGKILL' | 'SIGTERM' | 'close'): Promise<void> {
    this.askedTo = how;
    if (how === 'close') this.tell({ to: 'close' });
    else this.child?.kill(how);
    const overdue = setTimeout(() => {
      this.hangs++;
      void this.end('SIGKILL');
    }, EXIT_TIMEOUT_MS);
    await this.exited;
    clearTimeout(overdue);
  }

  private onExit(code: number | null, signal: NodeJS.Signals | null): void {
    const { askedTo } = this;
    this.child = undefined;
    const wasAsked = askedTo !== undefined && (signal === askedTo || code === 0);
    if (code === PLANNED_EXIT_CODE || signal === 'SIGKILL') this.deaths++;
    if (code !== PLANNED_EXIT_CODE && !wasAsked)
      this.crashes.push(`${this.name} ended with ${signal ?? `code ${code}`}`);
    if (!askedTo && this.restartsLeft-- > 0) this.start();
  }
}
