version: 1
rules:
  - name: pam-session-open
    message: 'pam_unix\((?P<service>[^:]+):session\): session opened for user (?P<user>.+?)(?:\(uid=\w*\))? by (?P<by>.*\(uid=\d+\))'
    actor: ${user}
    action: session.open
    target: ${service}
    outcome: success
    fields:
      AUDITLINE_OPENED_BY: ${by}
  - name: pam-session-close
    message: 'pam_unix\((?P<service>[^:]+):session\): session closed for user (?P<user>.+)'
    actor: ${user}
    action: session.close
    target: ${service}
    outcome: success
  # The user's name comes last, so every part before it takes its first reading.
  - name: pam-authentication-failure
    message: 'pam_unix\((?P<service>[^:]+):auth\): authentication failure; logname=.*? uid=\d+ euid=\d+ tty=.*? ruser=(?P<asker>.*?) rhost=(?P<address>\S*)(?: +user=(?P<user>.*)| *)'
    actor: ${asker|user|'unknown'}
    action: authenticate
    target: ${service}
    outcome: failure
    fields:
      AUDITLINE_AS_USER: ${user}
      AUDITLINE_SOURCE_ADDRESS: ${address}
  - name: pam-password
    message: 'pam_unix\([^:]+:chauthtok\): password changed for (?P<user>.+)'
    actor: ${operator}
    action: user.password
    target: ${user}
    outcome: success
  - name: pam-lockout
    message: 'pam_faillock\([^:]+:auth\): Consecutive login failures for user (?P<user>.*) account temporarily locked'
    actor: pam_faillock
    action: user.lock
    target: ${user}
    outcome: success
