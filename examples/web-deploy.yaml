# Mirrors a built site to the web server when its files change, or when GitHub or a CI job calls /hooks/deploy.
sites:
  web:
    url: ${WEB_URL} # such as sftp://deploy@example.com/var/www
    password: ${WEB_PASSWORD}

defaults:
  on_failure:
    - notify: { url: '${ALERT_URL}' }

rules:
  deploy:
    when:
      - watch: { path: ./site, batch: 2s }
      - webhook: { secret: '${HOOK_SECRET}' }
    do:
      # What it replaces stays for a week, outside the folder that is served.
      - sync:
          { from: ./site, to: 'web:html', mode: mirror, exclude: .git, trash: { to: 'web:trash', keep: 7d } }
