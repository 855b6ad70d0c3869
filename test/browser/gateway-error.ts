/** An error with a cause, and with the stack of a deployed app. */
export function gatewayError() {
  const error = new Error('fetch failed', { cause: new Error('connect ECONNREFUSED 10.0.4.17:443') });
  const frames = ['Gateway.post (/app/dist/gateway.js:41:13)', 'Billing.charge (/app/dist/billing.js:27:9)'];
  return Object.assign(error, { stack: ['Error: fetch failed', ...frames].join('\n    at ') });
}
