# An encrypted backup each night, of which the last 14 are kept.
# First: towline keygen pgp --out backup. Keep backup.key.asc on another machine: only `restore` needs it.
sites:
  store:
    url: ${BACKUP_URL} # such as sftp://backup@example.com
    password: ${BACKUP_PASSWORD}

defaults:
  on_failure:
    - notify: { url: '${ALERT_URL}' }

rules:
  backup:
    when:
      schedule: { at: '02:30' }
    expect: { by: '07:00', files: 1 } # An empty ./data, as after a failed mount, makes no backup.
    do:
      - compress: { from: ./data, as: "data-{{ run.time | date: '%F' }}.tar.gz", links: keep }
      - encrypt: { public_key: ./backup.pub.asc }
      - upload: { to: 'store:backups' }
      - prune: { from: 'store:backups/data-*', keep: 14 }

  # DAY=2030-12-24 towline run restore
  restore:
    do:
      - decrypt: { from: 'store:backups/data-${DAY:-unset}.tar.gz.gpg', private_key: ./backup.key.asc }
      - extract: { to: ./restored, links: all, max_unpacked: 1TiB, max_files: 1000000 }
