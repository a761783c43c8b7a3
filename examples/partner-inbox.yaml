# Fetches a partner's encrypted files, checks their signature, and archives the originals.
# First: towline keygen pgp --out us. Send us.pub.asc to the partner, and save theirs as partner.pub.asc.
sites:
  partner:
    url: ${PARTNER_URL} # such as ftpes://acme@ftp.example.com
    password: ${PARTNER_PASSWORD}

defaults:
  on_failure:
    - notify: { url: '${ALERT_URL}' }

rules:
  orders:
    when:
      poll:
        path: partner:out
        include: '*.{gpg,pgp,asc}'
        every: 5m
        settle: ${SETTLE:-30s}
        after: { move: "./archive/{{ run.time | date: '%Y-%m' }}" }
    expect: { by: '09:00', days: weekdays }
    do:
      - decrypt: { private_key: ./us.key.asc, public_key: ./partner.pub.asc, to: ./orders, overwrite: rename }
