version: 1
rules:
  # journald has split the record into fields. Those that start with "_" are the
  # kernel's, and the others come from the program that asked for the record.
  - name: audit
    program: audit
    when: (_TRANSPORT=audit)
    actor: ${operator}
    action: audit.${_AUDIT_TYPE_NAME|_AUDIT_TYPE:audit}
    target: ${AUDIT_FIELD_UNIT|AUDIT_FIELD_ACCT|AUDIT_FIELD_CMD|_AUDIT_FIELD_PATH|_AUDIT_FIELD_NAME|_EXE|_COMM|_CMDLINE}
    denied_when: >-
      (|(&(_AUDIT_TYPE=1400)(MESSAGE=*avc:  denied *)(!(_AUDIT_FIELD_PERMISSIVE=1)))
        (&(_AUDIT_TYPE=1107)(MESSAGE=*avc:  denied *)(!(AUDIT_FIELD_PERMISSIVE=1)))
        (_AUDIT_FIELD_APPARMOR="DENIED")
        (&(_AUDIT_FIELD_SUCCESS=no)(|(_AUDIT_FIELD_EXIT=-1)(_AUDIT_FIELD_EXIT=-13))))
    failure_when: (|(AUDIT_FIELD_RES=failed)(AUDIT_FIELD_RES=0)(_AUDIT_FIELD_RES=0)(_AUDIT_FIELD_SUCCESS=no))
    outcome: success

  # With nobody listening for records, the kernel prints them in its own log.
  # It writes untrusted text that holds a space in hex, so " auid=" is its own.
  - name: audit-in-kernel-log
    program: kernel
    when: (&(_TRANSPORT=kernel)(MESSAGE=* auid=*)(!(MESSAGE=* auid=4294967295*)))
    message: 'audit: type=(?P<type>\d+) audit\([\d.:]+\):.*? auid=(?P<uid>\d+)(?:.*? (?:unit|acct|exe)="?(?P<object>[^" ]*))?.*'
    actor: uid:${uid}
    action: audit.${type:audit}
    target: ${object}
    denied_when: &denied '(|(&(MESSAGE=*avc:  denied *)(!(MESSAGE=* permissive=1*)))(MESSAGE=* apparmor="DENIED"*))'
    failure_when: &failed (|(MESSAGE=* res=failed*)(MESSAGE=* res=0*)(MESSAGE=* success=no *))
    outcome: success
  - name: audit-in-kernel-log-without-login
    program: kernel
    when: (_TRANSPORT=kernel)
    message: 'audit: type=(?P<type>\d+) audit\([\d.:]+\):(?:.*? (?:unit|acct|exe|name|path)="?(?P<object>[^" ]*))?.*'
    action: audit.${type:audit}
    target: ${object}
    denied_when: *denied
    failure_when: *failed
    outcome: success
