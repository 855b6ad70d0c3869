import { readFileSync } from 'node:fs';

/** This process's largest resident set. On Linux `maxRSS` would start at the size of the process that spawned it. */
export function peakMib(): number {
  if (process.platform !== 'linux') return process.resourceUsage().maxRSS / 1024;
  return Number(/^VmHWM:\s*(\d+) kB/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1]) / 1024;
}
