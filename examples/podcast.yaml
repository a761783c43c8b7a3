# Publishes each recording that is dropped in ./episodes, and says so in a chat.
sites:
  web:
    url: ${WEB_URL} # such as sftp://deploy@example.com/var/www
    password: ${WEB_PASSWORD}

podcasts:
  show:
    title: Harbour Notes
    description: A weekly walk along the water.
    author: Harbour Notes
    language: en
    category: Society & Culture
    explicit: false
    image: ./cover.png
    to: web:podcast
    url: https://example.com/podcast/

rules:
  publish:
    when:
      watch: { path: ./episodes, include: '*.{mp3,m4a}', create: true }
    do:
      - publish: { podcast: show }
      - notify: { url: '${ALERT_URL}', message: '{{ file.stem }} is published.' }
