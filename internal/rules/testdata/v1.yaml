version: 1
rules:
  - name: deploy
    program: shipit
    message: '(?P<user>\S+) shipped (?P<service>\S+)'
    actor: ${user}
    action: deploy
    target: ${service:lower} $$2
    denied_when: (FROZEN=yes)
    outcome: success
    fields:
      AUDITLINE_SERVICE: ${service}
  - name: lab
    when: (_HOSTNAME=lab*)
    action: login.lab
    outcome: failure
