# Sends a camera's pictures to a folder for each day, keeps the newest as latest.jpg, and drops days after a month.
sites:
  gallery:
    url: ${GALLERY_URL} # such as ftpes://cam@example.com
    password: ${GALLERY_PASSWORD}

rules:
  pictures:
    when:
      watch: { path: ./camera, include: '*.jpg', ignore_case: true, after: delete }
    expect: within 1h
    do:
      - upload: { to: "gallery:days/{{ file.modified | date: '%F' }}", overwrite: rename }
    on_failure:
      - notify: { url: '${ALERT_URL}' }

  latest:
    when:
      rule: { name: pictures }
    do:
      - copy: { to: 'gallery:', as: latest.jpg, overwrite: newer }

  tidy:
    when:
      schedule: { at: '03:00' }
    do:
      - prune: { from: 'gallery:days/*', folders: true, older_than: 30d }
