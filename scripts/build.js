// Plain JavaScript: npm runs this on a user's machine when the package comes from a git URL.
import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { mkdir, rm, writeFile } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { bundleDashboard } from './bundle-dashboard.js';

const tsc = fileURLToPath(new URL('bin/tsc', import.meta.resolve('typescript-native/package.json')));

/** What a build reads. npm's hidden lock file stands for the installed packages. */
const INPUTS = [
  'lib',
  'dashboard',
  'scripts/build.js',
  'scripts/bundle-dashboard.js',
  'package.json',
  'tsconfig.json',
  'tsconfig.build.json',
  'tsconfig.build-cjs.json',
  'node_modules/.package-lock.json',
];
/** Holds the hashes of what the last build read and wrote. */
const LAST_BUILD = 'build/last-build';

/** @param {string[]} paths */
function hashOf(paths) {
  const hash = createHash('sha256');
  /** @param {string} path */
  function add(path) {
    if (!existsSync(path)) return;
    if (statSync(path).isDirectory()) for (const name of readdirSync(path).sort()) add(`${path}/${name}`);
    else hash.update(`\0${path}\0`).update(readFileSync(path));
  }
  paths.forEach(add);
  return hash.digest('hex');
}

/** @param {string} project */
async function compile(project) {
  // Diagnostics go to standard error, since `npm pack --json` shares our standard output.
  // Checking the types is the job of `npm run typecheck`.
  const compiler = spawn(process.execPath, [tsc, '-p', project, '--noCheck'], { stdio: [0, 2, 2] });
  const [code] = await once(compiler, 'exit');
  if (code !== 0) process.exitCode = 1;
}

/** Writes the dashboard's page to dist/dashboard, and makes both builds read it from there. */
async function addDashboardPage() {
  const files = await bundleDashboard();
  await mkdir('dist/dashboard');
  for (const [name, text] of Object.entries(files)) await writeFile(`dist/dashboard/${name}`, text);
  await writeFile(
    'dist/dashboard/read.cjs',
    `const { readFile } = require('node:fs/promises');
const { join } = require('node:path');

const read = async (name) => [name, await readFile(join(__dirname, name), 'utf8')];
exports.readPageFiles = async () => Object.fromEntries(await Promise.all(${JSON.stringify(Object.keys(files))}.map(read)));
`,
  );
  const reader = "'../../../dashboard/read.cjs'";
  await writeFile(
    'dist/esm/operations/dashboard/page-files.js',
    `export { readPageFiles } from ${reader};\n`,
  );
  await writeFile('dist/cjs/operations/dashboard/page-files.js', `module.exports = require(${reader});\n`);
}

const inputs = hashOf(INPUTS);
const fingerprint = () => `${inputs} ${hashOf(['dist'])}`;

// npm runs `prepare` twice for an install from a git URL.
const isPrepare = process.env.npm_lifecycle_event === 'prepare';
if (isPrepare && existsSync(LAST_BUILD) && readFileSync(LAST_BUILD, 'utf8') === fingerprint()) process.exit();

await rm('dist', { recursive: true, force: true });
await Promise.all([compile('tsconfig.build.json'), compile('tsconfig.build-cjs.json')]);
if (!process.exitCode) {
  await writeFile('dist/cjs/package.json', '{ "type": "commonjs" }\n');
  await addDashboardPage();
  await mkdir('build', { recursive: true });
  await writeFile(LAST_BUILD, fingerprint());
}
