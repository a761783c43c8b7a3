import * as assert from 'uvu/assert';
import { openPage } from '../support/browser.js';
import { Project } from '../support/project.js';
import { suite } from '../support/suite.js';

const test = suite('the dashboard: deploys');

test.lab('a user approves a deploy that an edit holds, and then undoes it', async (scene) => {
  const remote = await scene.remote('openssh');
  const sync = { from: 'site', to: 'web:html', mode: 'mirror', staged: true, on_edit: 'hold' };
  const project = new Project(scene, {
    sites: { web: remote.site() },
    rules: { deploy: { do: { sync: { ...sync, trash: 'web:trash' } } } },
  });
  project.folder.write({ 'site/index.html': 'one' });
  const { api, link } = await project.serve();
  await api.ended(await api.post('rules/deploy/runs'));
  remote.write({ 'html/index.html': 'a quick fix' });
  project.folder.write({ 'site/index.html': 'two', 'site/new.css': 'n' });
  const { id } = await api.post('rules/deploy/runs');
  await api.runsReach(1, 'waiting');
  await api.expect(409, 'POST', `runs/${id}/undo`);

  const page = await openPage(scene, link);
  await page.getByRole('link', { name: 'Review the plan' }).click();
  await page.shows('Would replace');
  await page.pressButton('Approve');
  await page.shows('Replace or delete 1 file?');
  await page.confirm('Approve');
  await api.ended({ id });
  assert.equal(remote.sub('html').tree(), { 'index.html': 'two', 'new.css': 'n' });

  await page.pressButton('Undo');
  await page.shows('the run added it', page.getByRole('dialog'));
  assert.is(remote.text('html/index.html'), 'two');
  await page.confirm('Undo');
  await page.shows(`undo of deploy, run ${id}`);
  await page.shows('Succeeded', page.locator('.facts'));
  assert.equal(remote.sub('html').tree(), { 'index.html': 'a quick fix' });
  assert.is((await api.get(`runs/${id}`)).undone_by, (await api.runs())[0].id);
  page.assertNoErrors();
});

test.run();
