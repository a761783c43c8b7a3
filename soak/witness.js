// Looks at sources and destinations from outside, all the time, as the programs that use them would.
import { readdirSync, readFileSync } from 'node:fs';
import * as assert from 'uvu/assert';

const isHidden = (name) => name.startsWith('.');

/** One rule's way from a folder to a folder. */
export class Route {
  /** Each file that has been put in the source, with a function that gives its content. */
  given = new Map();
  #proved = new Map();

  constructor(name, source, target) {
    Object.assign(this, { name, source, target });
  }

  get isDone() {
    return this.#proved.size === this.given.size;
  }

  /** `thoroughly` also looks whether a file that was seen whole has changed since. */
  inspect(thoroughly) {
    // The source comes first: what is gone by now must have arrived by the time of the second look.
    const waiting = new Set(readdirSync(this.source.path));
    const arrived = readdirSync(this.target.path).filter((name) => !isHidden(name));
    for (const name of arrived) if (thoroughly || !this.#proved.has(name)) this.#prove(name);
    const present = new Set(arrived);
    for (const name of this.given.keys())
      assert.ok(
        waiting.has(name) || present.has(name) || this.source.has(name) || this.target.has(name),
        `${this.name}: ${name} is at neither end`,
      );
  }

  #prove(name) {
    assert.ok(this.given.has(name), `${this.name}: ${name} was never sent`);
    const { ino, size, ctimeMs } = this.target.stat(name);
    const stamp = `${ino} ${size} ${ctimeMs}`;
    if (this.#proved.get(name) === stamp) return;
    assert.ok(
      readFileSync(this.target.at(name)).equals(this.given.get(name)()),
      `${this.name}: ${name} was seen damaged or half-written`,
    );
    this.#proved.set(name, stamp);
  }
}

/** The way from a folder into a podcast. Each episode's title is its file's name. */
export class PodcastRoute extends Route {
  #titles = new Set();

  get isDone() {
    return this.#titles.size === this.given.size;
  }

  inspect() {
    const waiting = new Set(readdirSync(this.source.path));
    const feed = this.target.text('feed.xml');
    if (feed !== undefined) assert.match(feed, /<\/rss>\s*$/, 'The feed was seen half-written');
    const items = [
      ...(feed ?? '').matchAll(/<item>.*?<title>(.*?)<\/title>.*?<enclosure url="[^"]*?\/show\/([^"]*)"/gs),
    ];
    const titles = new Set(items.map(([, title]) => title));
    assert.is(titles.size, items.length, 'An episode is in the feed twice');
    for (const [, title, media] of items) {
      assert.ok(this.target.has(media), `The feed names ${media}, which is missing`);
      if (!this.#titles.has(title))
        assert.ok(readFileSync(this.target.at(media)).equals(this.given.get(title)()), `${media} is damaged`);
    }
    for (const name of [...this.given.keys(), ...this.#titles])
      assert.ok(
        titles.has(name) || (waiting.has(name) && !this.#titles.has(name)),
        `The episode ${name} is lost`,
      );
    this.#titles = titles;
  }
}
