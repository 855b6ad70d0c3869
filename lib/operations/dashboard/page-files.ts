/**
 * Gives the text of the page's files, by name.
 *
 * This is the version that runs in a checkout, where it bundles the `dashboard` folder in memory. In the package,
 * scripts/build.js replaces this module with one that reads the files that it has bundled.
 */
export async function readPageFiles(): Promise<Record<string, string>> {
  const bundler = '../../../scripts/bundle-dashboard.js';
  const { bundleDashboard } = (await import(bundler)) as { bundleDashboard: typeof readPageFiles };
  return bundleDashboard();
}
