import { readFileSync } from 'node:fs';

export interface Timing {
  readonly seconds: number;
  readonly cpuSeconds: number;
  /** Only for a broker on this machine, under Linux. */
  readonly brokerCpuSeconds?: number;
}

/** Adds up the measured slices. This process's CPU counts in the pauses too, where its collector may still work. */
export class Stopwatch {
  private seconds: number = 0;
  private brokerSeconds: number = 0;
  private cpuAtStart: NodeJS.CpuUsage | undefined;
  private slice: { readonly broker: number; readonly at: number } | undefined;

  constructor(private readonly brokerPid: number | undefined) {}

  resume(): void {
    this.cpuAtStart ??= process.cpuUsage();
    this.slice = { broker: this.brokerCpu(), at: performance.now() };
  }

  pause(): void {
    if (!this.slice) return;
    this.seconds += (performance.now() - this.slice.at) / 1000;
    this.brokerSeconds += this.brokerCpu() - this.slice.broker;
    this.slice = undefined;
  }

  stop(): Timing {
    this.pause();
    const { user, system } = process.cpuUsage(this.cpuAtStart);
    return {
      seconds: this.seconds,
      cpuSeconds: (user + system) / 1e6,
      brokerCpuSeconds: this.brokerSeconds || undefined,
    };
  }

  private brokerCpu(): number {
    if (this.brokerPid === undefined || process.platform !== 'linux') return 0;
    const [user, system] = readFileSync(`/proc/${this.brokerPid}/stat`, 'utf8').split(' ').slice(13, 15);
    return (Number(user) + Number(system)) / 100;
  }
}
