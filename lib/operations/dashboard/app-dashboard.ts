import { hostname } from 'node:os';
import { Logger } from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import { Consumers } from '../../consuming/consumers.js';
import { AppStatus } from '../status/app-status.js';
import { Log } from '../../primitives/logging/log.js';
import type { RabbitHost } from '../../nest/rabbit-host.js';
import { getRabbitToken } from '../../nest/tokens.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { DashboardApi } from './api/dashboard-api.js';
import type { ConnectionParts } from './api/served-connection.js';

/** Connects the dashboard's API to every connection of a Nest app. */
export class AppDashboard {
  private readonly hosts: ExtensionHost[] = [];
  private created: DashboardApi | undefined;

  constructor(
    rabbit: RabbitHost,
    private readonly modules: ModuleRef,
    private readonly readOnly: boolean,
  ) {
    rabbit.eachRuntime((host) => {
      this.hosts.push(host);
      host.extend({ stop: async () => this.created?.close() });
    });
  }

  /** It is made for the first request, when all the app's connections and providers exist. */
  get api(): DashboardApi {
    return (this.created ??= new DashboardApi({
      title: this.hosts[0]?.settings.serviceName ?? 'RabbitMQ',
      instance: `${hostname()}, process ${process.pid}`,
      readOnly: this.readOnly,
      connections: this.hosts.map((host) => this.partsOf(host)),
      log: new Log(new Logger('RabbitDashboard'), this.hosts[0]?.log.redactor),
    }));
  }

  private partsOf(host: ExtensionHost): ConnectionParts {
    return {
      host,
      status: new AppStatus(host),
      consumers: this.modules.get<Consumers>(getRabbitToken(Consumers, host.name), { strict: false }),
    };
  }
}
