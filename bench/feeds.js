import { item, rss, webHost } from '../test/support/media.js';
import { COMMAND, Project } from '../test/support/project.js';
import { repeated, timed } from './measure.js';

const NOTES = `<description><![CDATA[${'<p>Notes on the <a href="https://example.com/">tide</a>.</p>'.repeat(30)}]]></description><itunes:duration>41:07</itunes:duration>`;

async function longFeed(scene) {
  const { folder } = new Project(scene);
  folder.write({
    'feed.xml': rss(
      Array.from({ length: 5000 }, (_, n) => item(n, { url: `https://example.com/${n}.mp3`, more: NOTES })),
    ),
  });
  const ours = await repeated(() => timed(`node ${COMMAND} feed feed.xml --json`, folder.path));
  const script =
    'import podcastparser; assert len(podcastparser.parse("https://example.com/", open("feed.xml", "rb"))["episodes"]) == 5000';
  const peer = await repeated(() => timed(`/usr/bin/python3 -c '${script}'`, folder.path));
  return { ours, rivals: { podcastparser: peer.seconds } };
}

async function unchangedFeeds(scene) {
  const paths = Array.from({ length: 500 }, (_, n) => `/feed${n}`);
  const host = await webHost(scene, Object.fromEntries(paths.map((path) => [path, rss([item(1)])])));
  const project = new Project(scene, {
    rules: {
      r: { when: { feed: { subscriptions: true, backfill: 'none' } }, do: { download: { to: 'got' } } },
    },
  });
  project.folder.write({
    opml: `<opml><body>${paths.map((path) => `<outline xmlUrl="${host.url}${path}"/>`).join('')}</body></opml>`,
  });
  await project.ok('subscriptions', 'import', 'opml');
  await project.ok('run', 'r');
  const ours = await repeated(async () => {
    host.requests.length = 0;
    const result = await timed(`node ${COMMAND} run r`, project.folder.path);
    if (host.requests.length !== 500 || host.requests.some(({ status }) => status !== 304))
      throw new Error('Not one conditional request for each feed');
    return result;
  });
  return { ours, rivals: {} };
}

export const FEED_CASES = [
  { name: 'A feed of 5,000 episodes', seconds: 2, run: longFeed },
  { name: '500 unchanged feeds, one conditional request each', run: unchangedFeeds },
];
