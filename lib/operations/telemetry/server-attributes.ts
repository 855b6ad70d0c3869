import type { Attributes } from '@opentelemetry/api';
import type { ExtensionHost } from '../../runtime/extension.js';
import { Convention } from './attribute-names.js';

/** `server.address` and `server.port`. */
export class ServerAttributes {
  /** For metrics: the first host of the options. A label that followed each failover would split every series. */
  readonly configured: Attributes;
  /** For spans: the host that each connection last reached. */
  consuming: Attributes = {};
  publishing: Attributes = {};

  constructor({ settings, monitor }: ExtensionHost) {
    const [first] = settings.endpoints;
    this.configured = first ? attributesOf(first.host, first.port) : {};
    monitor.notices$.subscribe((notice) => {
      if (notice.type !== 'connected' || !URL.canParse(notice.endpoint)) return;
      const { hostname, port } = new URL(notice.endpoint);
      this[notice.role] = attributesOf(hostname.replace(/^\[|\]$/g, ''), Number(port));
    });
  }
}

function attributesOf(host: string, port: number): Attributes {
  return { [Convention.serverAddress]: host, [Convention.serverPort]: port };
}
