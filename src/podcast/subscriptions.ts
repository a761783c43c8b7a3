import { join } from 'node:path';
import { Document } from '../store/document.js';
import { feedKey, parseFeedUrl, type FeedAddress } from './feed-address.js';

export interface Subscription extends Partial<Pick<FeedAddress['settings'], 'user' | 'password'>> {
  readonly url: string;
  readonly title: string;
  readonly added?: string;
}

/** People may edit the document, and write a login into the address. */
export function addressOf({ url, user, password }: Subscription): FeedAddress {
  const address = parseFeedUrl(url);
  return user === undefined ? address : { ...address, settings: { user, password } };
}

export function subscriptionTo(
  { url, settings: { user, password } }: FeedAddress,
  title: string,
): Subscription {
  return { url, title, user, password };
}

/** The feeds that `feed: { subscriptions: true }` follows. */
export class Subscriptions {
  private readonly document: Document<{ readonly version: number; subscriptions: Subscription[] }>;

  constructor(dataFolder: string) {
    this.document = new Document(
      join(dataFolder, 'subscriptions.json'),
      {
        version: 1,
        subscriptions: [] as Subscription[],
      },
      { keepsCopy: true },
    );
  }

  get path(): string {
    return this.document.path;
  }

  all(): Subscription[] {
    return this.document.read().subscriptions;
  }

  /** Resolves with those that were not there yet. One that was takes the new login, if it brings one. */
  async add(wanted: readonly Subscription[]): Promise<Subscription[]> {
    const added: Subscription[] = [];
    await this.document.update((data) => {
      const all = new Map(data.subscriptions.map((known) => [feedKey(known), known]));
      for (const subscription of wanted) {
        const known = all.get(feedKey(subscription));
        if (!known) added.push(subscription);
        if (!known || subscription.user !== undefined)
          all.set(feedKey(subscription), {
            ...subscription,
            added: known?.added ?? new Date().toISOString(),
          });
      }
      data.subscriptions = [...all.values()];
    });
    return added;
  }

  remove(key: string): Promise<void> {
    return this.document.update(
      (data) => (data.subscriptions = data.subscriptions.filter((known) => feedKey(known) !== key)),
    );
  }
}
