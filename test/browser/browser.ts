import axe from 'axe-core';
import { type Browser, type BrowserContextOptions, chromium, type Page } from 'playwright-core';
import { expect, inject, onTestFinished } from 'vitest';

const QUIET = [
  '--disable-gpu',
  '--disable-quic',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
];

let browser: Promise<Browser> | undefined;

export async function closeBrowser() {
  const opened = browser;
  browser = undefined;
  await (await opened)?.close();
}

/** Opens a page as a new visitor. The test fails if it throws, breaks its security policy, or calls another server. */
export async function openPage(url: string, options: BrowserContextOptions = {}) {
  browser ??= chromium.launch({ executablePath: inject('chromium'), args: QUIET });
  const context = await (
    await browser
  ).newContext({ viewport: { width: 1200, height: 800 }, locale: 'en-GB', ...options });
  const page = await context.newPage();
  const faults: string[] = [];
  const requests: string[] = [];
  page.setDefaultTimeout(60_000);
  page.on('pageerror', (error) => faults.push(String(error.stack)));
  page.on(
    'console',
    (line) => /Content Security Policy|Trusted/i.test(line.text()) && faults.push(line.text()),
  );
  page.on('request', (request) => {
    const { origin, pathname } = new URL(request.url());
    if (origin !== new URL(url).origin) faults.push(`It asked for ${request.url()}`);
    requests.push(pathname.split('/').at(-1)!);
  });
  onTestFinished(async () => {
    await context.close();
    expect(faults).toEqual([]);
  });
  // The page polls every three seconds, and most of a test's time would go to waiting for that.
  await page.addInitScript(
    'const after = setTimeout; window.setTimeout = (run, ms) => after(run, ms === 3000 ? 700 : ms)',
  );
  await page.goto(url);
  return Object.assign(page, {
    /** The last part of the path of each request so far. */
    asked: requests,
    see: (text: string | RegExp) => page.getByText(text).first().waitFor(),
    follow: (name: string | RegExp) => page.getByRole('link', { name }).first().click(),
    push: (name: string) => page.getByRole('button', { name, exact: true }).first().click(),
  });
}

export async function accessibilityFaults(page: Page, options: axe.RunOptions = {}): Promise<string[]> {
  if (!(await page.evaluate(`'axe' in window`))) await page.evaluate(axe.source);
  const { violations } = (await page.evaluate(
    `axe.run(${JSON.stringify({ preload: false, resultTypes: ['violations'], ...options })})`,
  )) as axe.AxeResults;
  return violations.flatMap(({ id, nodes }) =>
    nodes.map(({ html, failureSummary }) => `${id}: ${html.slice(0, 150)}: ${failureSummary}`),
  );
}

/** Dark differs from light only in its colours, and a phone from dark only in its layout. */
const RULES: Record<string, axe.RunOptions> = {
  dark: { runOnly: ['color-contrast'] },
  phone: { rules: { 'color-contrast': { enabled: false } } },
};

const LOOKS = [
  { name: 'light', colorScheme: 'light', width: 1200, height: 760 },
  { name: 'dark', colorScheme: 'dark', width: 1200, height: 760 },
  { name: 'phone', colorScheme: 'dark', width: 375, height: 740 },
] as const;

/**
 * Checks the present view in light, in dark and at a phone's width: axe finds nothing, and the page does not scroll
 * sideways. With `WARREN_SCREENSHOTS` set to a folder, it saves a picture of each there.
 */
export async function checkLooks(page: Page, view: string) {
  const folder = process.env.WARREN_SCREENSHOTS;
  for (const { name, colorScheme, width, height } of LOOKS) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height });
    expect.soft(await accessibilityFaults(page, RULES[name]), `${view}, ${name}`).toEqual([]);
    expect.soft(await page.evaluate('document.documentElement.scrollWidth'), `${view}, ${name}`).toBe(width);
    if (folder) await page.screenshot({ path: `${folder}/${view}-${name}.png`, fullPage: true });
  }
  await page.setViewportSize(LOOKS[0]);
}
