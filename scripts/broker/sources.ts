/** One way to get a server: a container, a conda package, an installed program. */
export interface Source<Server> {
  /** Names the source in a log line, such as `conda-forge`. */
  readonly name: string;
  /** What a user can do to get this source. */
  readonly remedy: string;
  /** Gives `undefined` when this machine lacks the source. After a throw, it must have left nothing running. */
  start(): Promise<Server | undefined>;
}

/**
 * Tries the sources in order, and logs why each one that is present did not start.
 * When none starts, it throws `noServer(explanation)`, where the explanation has a line for each source.
 */
export async function firstThatStarts<Server>(
  sources: readonly Source<Server>[],
  log: (line: string) => void,
  noServer: (explanation: string) => Error,
): Promise<Server> {
  const lines: string[] = [];
  for (const source of sources) {
    try {
      const server = await source.start();
      if (server !== undefined) return server;
      lines.push(source.remedy);
    } catch (error) {
      const reason = error instanceof Error ? error.message : String(error);
      log(`The server from ${source.name} did not start: ${reason}`);
      lines.push(`fix the one from ${source.name}, which did not start: ${reason.split('\n')[0]}`);
    }
  }
  throw noServer(lines.map((line) => `\n  - ${line}`).join(''));
}
