import type { Command } from 'commander';
import { migrationStatements, SCHEMA_VERSION } from '../../persistence/postgres/migrations.js';
import { migrate } from '../../persistence/postgres/schema-version.js';
import { addDatabaseOptions, type DatabaseFlags, schemaOption, withDatabase } from './database-access.js';
import { print } from './terminal.js';

export function addDbCommands(program: Command): void {
  const db = program.command('db').description("create and update the outbox's tables in PostgreSQL");

  db.command('sql')
    .description('print the SQL that creates or updates the tables; it is safe to run again')
    .addOption(schemaOption())
    .action(({ schema }: DatabaseFlags) =>
      print(migrationStatements(schema).flatMap((statement) => `${statement};`.split('\n'))),
    );

  addDatabaseOptions(db.command('migrate'))
    .description('create or update the tables')
    .action(async (flags: DatabaseFlags) => {
      const found = await withDatabase(flags, migrate);
      const result =
        found < SCHEMA_VERSION
          ? `went from version ${found} to ${SCHEMA_VERSION}`
          : `already has version ${found}`;
      await print([`The schema "${flags.schema}" ${result}.`]);
    });
}
