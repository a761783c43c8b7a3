# yaml-language-server: $schema=./rules.schema.json
# A rule says when to act, and what to do. `towline check` finds mistakes; a running server reloads this file on save.
version: 1

sites:
  server:
    # A local folder stands in for a server. For a real one, change the url to one such as
    #   sftp://me@example.com/incoming                 (logs in through your SSH agent)
    #   ftpes://me:${FTP_PASSWORD}@ftp.example.com     (FTP with TLS; the password comes from the environment)
    url: ./example/server
    # key: ~/.ssh/id_ed25519

rules:
  # Sends each file that is put in the outbox, once it is complete, and then moves it to "sent".
  send-outbox:
    when:
      watch:
        path: ./example/outbox
        create: true
        exclude: ['*.tmp', '*.part', '*.crdownload', '.*']
        after: { move: ./example/sent }
    do:
      - upload: { to: 'server:inbox' }

  # Fetches a dated copy every night. Try it now: towline run nightly-copy --dry-run
  nightly-copy:
    when:
      schedule: { cron: '30 2 * * *' }
    do:
      - download:
          from: server:inbox
          to: "./example/copies/{{ run.time | date: '%F' }}"

  # A podcast, there and back with no network. Try: cp examples/silence.mp3 example/episodes/
  publish:
    when:
      watch: { path: ./example/episodes, create: true, include: ['*.mp3', '*.m4a'] }
    do:
      - publish: { podcast: show }

  # For someone else's podcast, write `url: https://…` in place of `podcast`, and `every: 1h`.
  follow:
    when:
      feed: { podcast: show, every: 2s, backfill: all }
    do:
      - download: { to: './example/podcasts/{{ feed.title }}' }

podcasts:
  # Without `to`, Towline hosts it: http://127.0.0.1:8021/podcasts/show/
  show:
    title: Harbour Notes
    description: A weekly walk along the water.
    author: Harbour Notes
    language: en
    category: Society & Culture
    explicit: false
    image: ./examples/cover.png
