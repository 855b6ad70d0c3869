// Compares the built package's public API with the reports in test/api. `--update` rewrites them.
import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import {
  Extractor,
  ExtractorConfig,
  ExtractorLogLevel,
  type ExtractorMessage,
} from '@microsoft/api-extractor';

const update = process.argv.includes('--update');
const manifest = JSON.parse(readFileSync('package.json', 'utf8')) as {
  name: string;
  exports: Record<string, string | { import: string }>;
};
const mainExports = readFileSync('lib/index.ts', 'utf8');
const silent = { logLevel: ExtractorLogLevel.None };

/** Parts of other types, and the compiler's plumbing. No option or result has one of these as its whole type. */
const INTERNAL_TYPES = new Set(
  [
    'ActivityBody ActivityKinds NoticeBody OUTCOME_NAMES',
    'FailureOptions QueueLevelOptions QueueSourceOptions RoutingOptions SharedOptions WorkOptions',
    'AnyEvent Answer Batched EventOptions Injectable Injection NoContract PayloadOf Pipe WithContract',
    'Class DataOf MatchingPayload NOT_FOR_PULLS NOT_FOR_STREAMS Opaque PassedOn Source Subscribing WithText',
    'Channelled Filter StoredBody',
    'DrizzleQueryable KyselyQueryable PGliteQueryable PgQueryable PrismaQueryable TypeOrmQueryable',
  ].flatMap((line) => line.split(' ')),
);

/** A user must be able to name the type of an option or a result. Another entry point may use the main one's. */
function objectToHiddenType(message: ExtractorMessage): void {
  if (message.messageId === 'console-preamble') message.logLevel = ExtractorLogLevel.None;
  if (message.messageId !== 'ae-forgotten-export') return;
  const type = /"(\w+)"/.exec(message.text)?.[1] ?? '';
  message.logLevel = ExtractorLogLevel.None;
  if (INTERNAL_TYPES.has(type) || new RegExp(`\\b${type}\\b[ ,]`).test(mainExports)) return;
  console.error(`${message.text}. Export it, or add it to INTERNAL_TYPES in scripts/api-report.ts.`);
  process.exitCode = 1;
}

function matchesReport(name: string, declarations: string): boolean {
  const config = ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: resolve('package.json'),
    configObject: {
      projectFolder: resolve(),
      mainEntryPointFilePath: declarations,
      newlineKind: 'lf',
      compiler: {
        overrideTsconfig: {
          compilerOptions: {
            module: 'nodenext',
            target: 'es2023',
            types: ['node'],
            strict: true,
            skipLibCheck: true,
          },
          files: [declarations],
        },
      },
      apiReport: {
        enabled: true,
        reportFileName: name,
        reportFolder: resolve('test', 'api'),
        reportTempFolder: resolve('build', 'api'),
        // A type that is not exported still shapes what users can write.
        includeForgottenExports: true,
      },
      messages: {
        extractorMessageReporting: {
          default: silent,
          'ae-forgotten-export': { logLevel: ExtractorLogLevel.Warning, addToApiReportFile: false },
        },
        tsdocMessageReporting: { default: silent },
      },
    },
  });
  return Extractor.invoke(config, {
    localBuild: update,
    printApiReportDiff: !update,
    messageCallback: objectToHiddenType,
  }).succeeded;
}

for (const [subpath, target] of Object.entries(manifest.exports)) {
  if (typeof target === 'string') continue;
  const name = subpath === '.' ? manifest.name : subpath.slice('./'.length);
  if (matchesReport(name, resolve(target.import.replace(/\.js$/, '.d.ts')))) continue;
  console.error(`The API of ${name} differs from its report. If that is meant, run: npm run api:update`);
  process.exitCode = 1;
}
