import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';

/** Writes the messages of the protocol. */
interface PgConnection extends EventEmitter {
  readonly stream: Socket;
  parse(statement: { text: string }): void;
  bind(portal: object): void;
  execute(portal: object): void;
}

/** What the module uses of pg's `Client`. */
export interface PgClient extends EventEmitter {
  readonly host: string;
  readonly port: number;
  readonly processID?: number;
  readonly secretKey?: number;
  readonly connection?: PgConnection;
  readonly readyForQuery?: boolean;
  query: (...args: unknown[]) => unknown;
  release: (error?: unknown) => void;
  getTransactionStatus?(): string | null;
}
