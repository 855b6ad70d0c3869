import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import ts from 'typescript';
import { packageOf, PROGRAM } from './projects.js';

const IMPORT = /import (?:type )?\{([^}]*)\} from '(nestjs-warren[^']*)'/g;

export function programText() {
  return readdirSync(PROGRAM)
    .map((name) => readFileSync(join(PROGRAM, name), 'utf8'))
    .join('\n');
}

/** What the program imports from the package, as `entry point: name`. */
export function importedNames() {
  return [...programText().matchAll(IMPORT)].flatMap(([, names, entryPoint]) =>
    names!.split(',').map((name) => `${entryPoint}: ${name.replace(/\btype /, '').trim()}`),
  );
}

/** The released exports, as `entry point: name`, and the public methods of the classes among them. */
export function releasedSurface() {
  const folder = packageOf('released');
  const { exports } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const entryPoints = Object.entries<{ import?: string }>(exports).flatMap(([path, target]) =>
    target.import
      ? [{ name: `nestjs-warren${path.slice(1)}`, file: join(folder, target.import.replace(/js$/, 'd.ts')) }]
      : [],
  );
  const files = entryPoints.map(({ file }) => file);
  const program = ts.createProgram(files, { module: ts.ModuleKind.NodeNext, noLib: true, types: [] });
  const checker = program.getTypeChecker();

  const names: string[] = [];
  const methods = new Set<string>();
  for (const { name, file } of entryPoints) {
    for (const symbol of checker.getExportsOfModule(
      checker.getSymbolAtLocation(program.getSourceFile(file)!)!,
    )) {
      names.push(`${name}: ${symbol.name}`);
      const target = symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
      const members = target.declarations?.find(ts.isClassDeclaration)?.members ?? [];
      for (const method of members.filter(ts.isMethodDeclaration)) {
        const isPublic = !(
          ts.getCombinedModifierFlags(method) & ts.ModifierFlags.NonPublicAccessibilityModifier
        );
        if (isPublic && ts.isIdentifier(method.name)) methods.add(method.name.text);
      }
    }
  }
  return { names, methods: [...methods] };
}
