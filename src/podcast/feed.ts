export interface Media {
  readonly url: string;
  readonly type?: string;
  /** What the feed says, which is often wrong. */
  readonly length?: number;
}

/** An item of a feed, with or without media. */
export interface FeedEpisode {
  /** Its GUID, or for want of one its address or title. */
  readonly id: string;
  readonly hasGuid: boolean;
  readonly title: string;
  /** It may be HTML. */
  readonly description: string;
  readonly link?: string;
  readonly media?: Media;
  /** Why the media that it names cannot be used. */
  readonly refusal?: string;
  readonly published?: number;
  /** In seconds. */
  readonly duration?: number;
  readonly season?: number;
  readonly number?: number;
}

export interface Feed {
  readonly title: string;
  readonly link?: string;
  readonly author: string;
  /** Where the feed says that it has moved. */
  readonly movedTo?: string;
  /** The page with older episodes. */
  readonly next?: string;
  readonly episodes: readonly FeedEpisode[];
}

export const LARGEST_FEED = 32 * 1024 * 1024;
export const LARGEST_OPML = 8 * 1024 * 1024;
