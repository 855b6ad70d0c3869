/** Imports a package as this folder has it, or else as the project has it. */
export const load = (name) => import(name);
