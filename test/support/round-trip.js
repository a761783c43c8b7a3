import * as assert from 'uvu/assert';
import { noise } from './files.js';
import { Project } from './project.js';

export const TREE = { 'a.txt': 'text '.repeat(5000), empty: '', 'sub/b c.bin': noise(300_000) };

let trips = 0;

/** A rule sends files up, lists and fetches them. Resolves with the transcript. */
export async function roundTrip(scene, remote, settings, { top = {}, files = TREE } = {}) {
  const folder = `t${++trips}`;
  const rules = {
    r: {
      do: [
        { upload: { from: `${folder}/in`, to: `s:${folder}` } },
        { download: { from: `s:${folder}`, to: `${folder}/back` } },
      ],
    },
  };
  const project = new Project(scene, { ...top, sites: { ...top.sites, s: remote.site(settings) }, rules });
  const source = project.folder.sub(`${folder}/in`).write(files);
  const { stderr } = await project.ok('run', 'r', '-v');
  assert.equal(project.folder.sub(`${folder}/back`).tree(), source.tree());
  assert.is(remote.sub(folder).names().length, Object.keys(files).length);
  return stderr;
}

/** The stage at which `site test` fails, with its message and cure. */
export async function failingStage(scene, remote, settings, top = {}) {
  const project = new Project(scene, { ...top, sites: { ...top.sites, s: remote.site(settings) } });
  const { stages, error } = JSON.parse((await project.expect(1, 'site', 'test', 's', '--json')).stdout);
  return `${stages.at(-1).stage}: ${error.message} | ${error.cure}`;
}
