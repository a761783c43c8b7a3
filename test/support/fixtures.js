import { Folder } from './files.js';
import { Project } from './project.js';

/** A data folder knows watched folders by their full paths, so fixtures are made and opened at one place. */
export function fixtureProject(scene) {
  scene.mountDisk(new Folder('/srv'), '64m');
  const project = Object.assign(new Project(scene), { folder: new Folder('/srv/towline') });
  project.env.TOWLINE_VAULT_PASSWORD = 'fixture';
  return project;
}
