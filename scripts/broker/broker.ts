/** What to add to a broker beyond the defaults. */
export interface BrokerOptions {
  /** Lines for `rabbitmq.conf`. Give an extra listener a `reservePort()` on 127.0.0.1. */
  readonly config?: readonly string[];
  /** The text of `advanced.config`, for settings that `rabbitmq.conf` cannot express. */
  readonly advancedConfig?: string;
  /** Plugins to enable, such as `rabbitmq_auth_mechanism_ssl`. */
  readonly plugins?: readonly string[];
  /** Serves the management HTTP API at `managementUrl`. Off by default, since it costs CPU. */
  readonly management?: boolean;
  /** Refreshes the management API's statistics every second instead of every five, except in Docker. Off by default. */
  readonly freshStatistics?: boolean;
  /** Keeps the data in memory where the system has room, which spares the broker its waits for the disk. Off by default. */
  readonly inMemory?: boolean;
  /** Whether `apt-get install rabbitmq-server` is the last resort. On by default. */
  readonly installSystemPackage?: boolean;
  /** Receives what the launcher chose and installs. Standard error by default. */
  readonly log?: (line: string) => void;
}

/** A RabbitMQ node that belongs to this process and does not outlive it. */
export interface Broker {
  /** Signs in as `guest` to the default vhost. */
  readonly url: string;
  readonly port: number;
  readonly managementUrl: string | undefined;
  readonly nodeName: string;
  /** The server's process while it runs on this machine; none in a container. */
  readonly pid: number | undefined;
  /** Runs `rabbitmqctl` and gives its output. It takes a second or more. */
  ctl(...args: string[]): Promise<string>;
  /** Shuts down in order and keeps the data. */
  stop(): Promise<void>;
  /** Ends the server with SIGKILL and keeps the data. */
  kill(): Promise<void>;
  /** Starts with the same data and ports, and resolves when a client can sign in. */
  start(): Promise<void>;
  /** Ends the server and deletes its data. */
  close(): Promise<void>;
}

export interface Cluster {
  /** After all have stopped, start them together: a node waits for its peers. */
  readonly nodes: readonly Broker[];
  readonly urls: string[];
  close(): Promise<void>;
}

/** No broker can be had on this machine; the message says what to install. */
export class NoBrokerError extends Error {
  override readonly name = 'NoBrokerError';
}
