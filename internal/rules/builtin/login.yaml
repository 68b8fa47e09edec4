version: 1
rules:
  # The client chooses the user name. These methods put nothing after "ssh2",
  # so the last "from" is the server's.
  - name: sshd-password
    program: &sshd [sshd, sshd-session, sshd-auth]
    message: '(?:Accepted|Failed) (?P<method>password|none|keyboard-interactive\S*) for (?:invalid user )?(?P<user>.*) from (?P<address>\S+) port (?P<port>\d+)(?: ssh2)?'
    actor: ${user}
    action: login
    target: sshd
    failure_when: (MESSAGE=Failed*)
    outcome: success
    fields:
      AUDITLINE_METHOD: ${method}
      AUDITLINE_SOURCE_ADDRESS: ${address}
      AUDITLINE_SOURCE_PORT: ${port}
  # Here the client also chooses text after "ssh2: ", a certificate's id. sshd
  # cuts a user name at its first colon, so only one reading is possible.
  - name: sshd-key
    program: *sshd
    message: '(?:Accepted|Failed) (?P<method>\S+) for (?:invalid user )?(?P<user>[^:]*) from (?P<address>\S+) port (?P<port>\d+) ssh2(?:: (?P<key>.*))?'
    actor: ${user}
    action: login
    target: sshd
    failure_when: (MESSAGE=Failed*)
    outcome: success
    fields:
      AUDITLINE_KEY: ${key}
      AUDITLINE_METHOD: ${method}
      AUDITLINE_SOURCE_ADDRESS: ${address}
      AUDITLINE_SOURCE_PORT: ${port}
  # The next ones come beside a failed login, so they have actions of their own.
  - name: sshd-unknown-user
    program: *sshd
    message: 'Invalid user (?P<user>.*) from (?P<address>\S+)(?: port (?P<port>\d+))?'
    actor: ${user}
    action: login.unknown-user
    target: sshd
    outcome: failure
    fields: &source
      AUDITLINE_SOURCE_ADDRESS: ${address}
      AUDITLINE_SOURCE_PORT: ${port}
  - name: sshd-gave-up
    program: *sshd
    message: '(?:Connection (?:closed|reset) by|Disconnected from) (?:authenticating|invalid) user (?P<user>.*) (?P<address>\S+) port (?P<port>\d+)(?: \[preauth\])?'
    actor: ${user}
    action: login.abort
    target: sshd
    outcome: failure
    fields: *source
  - name: sshd-too-many-attempts
    program: *sshd
    message: '(?:error: )?maximum authentication attempts exceeded for (?:invalid user )?(?P<user>.*) from (?P<address>\S+) port (?P<port>\d+) ssh2(?: \[preauth\])?'
    actor: ${user}
    action: login.abort
    target: sshd
    outcome: denied
    fields: *source
  - name: sshd-not-allowed
    program: *sshd
    message: 'User (?P<user>\S+) (?:from (?P<address>\S+) )?not allowed because (?P<reason>.*)'
    actor: ${user}
    action: login.refuse
    target: sshd
    outcome: denied
    fields:
      AUDITLINE_REASON: ${reason}
      AUDITLINE_SOURCE_ADDRESS: ${address}
  - name: sshd-logout
    program: *sshd
    message: 'Disconnected from user (?P<user>.*) (?P<address>\S+) port (?P<port>\d+)'
    actor: ${user}
    action: logout
    target: sshd
    outcome: success
    fields: *source

  # login(1) of util-linux, then that of shadow.
  - name: console-login
    program: login
    message: '(?:ROOT )?LOGIN ON (?P<tty>\S+)(?: BY (?P<user>\S+))?(?: FROM (?P<address>\S+))?'
    actor: ${user|'root'}
    action: login
    target: login
    outcome: success
    fields: &console
      AUDITLINE_SOURCE_ADDRESS: ${address}
      AUDITLINE_TTY: ${tty}
  - name: console-failed
    program: login
    message: 'FAILED LOGIN (?:\d+|SESSION) FROM \S* FOR (?P<user>.*), (?P<reason>[^,]*)'
    actor: ${user}
    action: login
    target: login
    outcome: failure
    fields:
      AUDITLINE_REASON: ${reason}
  - name: console-root-login-shadow
    program: login
    message: 'ROOT LOGIN +on ''(?P<tty>[^'']*)''(?: from ''(?P<address>[^'']*)'')?'
    actor: root
    action: login
    target: login
    outcome: success
    fields: *console
  - name: console-failed-shadow
    program: login
    message: 'FAILED LOGIN \(\d+\) on ''(?P<tty>[^'']*)''(?: from ''(?P<address>[^'']*)'')? FOR ''(?P<user>.*)'', [^'']*'
    actor: ${user}
    action: login
    target: login
    outcome: failure
    fields: *console
