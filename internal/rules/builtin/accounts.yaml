# The tools of shadow. They log some changes once for each file that they write;
# only one of those lines is taken for the change.
version: 1
rules:
  - name: user-add
    program: &shadow [useradd, userdel, usermod, groupadd, groupdel, groupmod, gpasswd, passwd, chsh, chfn, chage, newusers]
    message: 'new user: name=(?P<user>[^,]*), UID=(?P<uid>\d+), .*'
    actor: ${operator}
    action: user.add
    target: ${user}
    outcome: success
    fields:
      AUDITLINE_NEW_ID: ${uid}
  - name: user-add-failed
    program: *shadow
    message: 'failed adding user ''(?P<user>.*)'', (?:exit code: \d+|data deleted)'
    actor: ${operator}
    action: user.add
    target: ${user}
    outcome: failure
  - name: user-delete
    program: *shadow
    message: 'delete user ''(?P<user>[^'']*)'''
    actor: ${operator}
    action: user.delete
    target: ${user}
    outcome: success
  - name: user-password
    program: *shadow
    message: 'change user ''(?P<user>[^'']*)'' password'
    actor: ${operator}
    action: user.password
    target: ${user}
    outcome: success
  - name: user-lock
    program: *shadow
    message: '(?P<verb>lock|unlock) user ''(?P<user>[^'']*)'' password'
    actor: ${operator}
    action: user.${verb}
    target: ${user}
    outcome: success
  - name: user-modify
    program: *shadow
    message: 'changed? user (?:name )?''(?P<user>[^'']*)'' (?P<change>.*)'
    actor: ${operator}
    action: user.modify
    target: ${user}
    outcome: success
    fields:
      AUDITLINE_CHANGE: ${change}
  - name: user-password-settings
    program: *shadow
    message: 'password for ''(?P<user>[^'']*)'' changed by ''(?P<by>[^'']*)'''
    actor: ${by}
    action: user.password
    target: ${user}
    outcome: success
  - name: user-expiry
    program: *shadow
    message: 'changed password expiry for (?P<user>.*)'
    actor: ${operator}
    action: user.modify
    target: ${user}
    outcome: success
  - name: group-add
    program: *shadow
    message: 'new group: name=(?P<group>[^,]*), GID=(?P<gid>\d+)'
    actor: ${operator}
    action: group.add
    target: ${group}
    outcome: success
    fields:
      AUDITLINE_NEW_ID: ${gid}
  - name: group-delete
    program: *shadow
    message: 'group ''(?P<group>[^'']*)'' removed'
    actor: ${operator}
    action: group.delete
    target: ${group}
    outcome: success
  - name: group-delete-with-user
    program: *shadow
    message: 'removed group ''(?P<group>[^'']*)'' owned by ''[^'']*'''
    actor: ${operator}
    action: group.delete
    target: ${group}
    outcome: success
  - name: group-modify
    program: *shadow
    message: 'group changed in /etc/group \(group (?P<group>[^/]*)/\d+(?:, )?(?P<change>.*)\)'
    actor: ${operator}
    action: group.modify
    target: ${group}
    outcome: success
    fields:
      AUDITLINE_CHANGE: ${change}
  - name: group-member-add
    program: *shadow
    message: 'add ''(?P<user>[^'']*)'' to group ''(?P<group>[^'']*)'''
    actor: ${operator}
    action: group.member.add
    target: ${group}
    outcome: success
    fields:
      AUDITLINE_MEMBER: ${user}
  - name: group-member-remove
    program: *shadow
    message: 'delete ''(?P<user>[^'']*)'' from group ''(?P<group>[^'']*)'''
    actor: ${operator}
    action: group.member.remove
    target: ${group}
    outcome: success
    fields:
      AUDITLINE_MEMBER: ${user}
  - name: gpasswd-member-add
    program: *shadow
    message: 'user (?P<user>\S+) added by (?P<by>\S+) to group (?P<group>\S+)'
    actor: ${by}
    action: group.member.add
    target: ${group}
    outcome: success
    fields:
      AUDITLINE_MEMBER: ${user}
  - name: gpasswd-member-remove
    program: *shadow
    message: 'user (?P<user>\S+) removed by (?P<by>\S+) from group (?P<group>\S+)'
    actor: ${by}
    action: group.member.remove
    target: ${group}
    outcome: success
    fields:
      AUDITLINE_MEMBER: ${user}
  - name: gpasswd-modify
    program: *shadow
    message: '(?P<what>members of|administrators of|password of|access to) group (?P<group>\S+) (?P<verb>set|changed|removed|restricted) by (?P<by>\S+)(?P<list> to \S*)?'
    actor: ${by}
    action: group.modify
    target: ${group}
    outcome: success
    fields:
      AUDITLINE_CHANGE: ${what} group ${verb}${list}
