// Installs the servers that CI uses. Its steps run side by side, and two installs into one folder would spoil each other.
import { fromApt, fromConda, fromSystem } from './broker/installation.js';
import { condaPrograms } from './database/installation.js';

const log = console.log;
for (const version of process.argv.slice(2)) {
  if (!(await fromConda(log, version))) throw new Error('Install micromamba, mamba or conda.');
}
if (!(fromSystem() ?? (await fromApt(log)))) throw new Error("Install the system's rabbitmq-server package.");
await condaPrograms('postgres', log);
await condaPrograms('mysql', log);
