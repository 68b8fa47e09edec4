version: 1
rules:
  - name: sudo-continued
    program: &sudo [sudo, sudoedit, sudo-rs]
    message: ' *(?P<user>[^:]+?) : \(command continued\) (?P<rest>.*)'
    actor: ${user}
    action: sudo.continued
    target: ${rest}
  # The user chooses the folder (PWD) and the arguments, and either may hold
  # " ; USER=". Such a line has no sure reading, so its target is all of it.
  - name: sudo-ambiguous
    program: *sudo
    when: (|(MESSAGE=* ; USER=* ; USER=*)(MESSAGE=* ; COMMAND=* ; COMMAND=*))
    message: ' *(?P<user>[^:]+?) : +(?:(?P<reason>[^=;]+) ; )?(?P<rest>(?:HOST|TTY|CHROOT|PWD|USER)=.*)'
    actor: ${user}
    action: sudo
    target: ${rest}
    failure_when: &password (|(AUDITLINE_REASON=*incorrect password attempt*)(AUDITLINE_REASON=a password is required))
    denied_when: &refused (&(AUDITLINE_REASON=*)(!(AUDITLINE_REASON=*incorrect password attempt*))(!(AUDITLINE_REASON=a password is required)))
    outcome: success
    fields:
      AUDITLINE_REASON: ${reason}
  - name: sudo
    program: *sudo
    message: ' *(?P<user>[^:]+?) : +(?:(?P<reason>[^=;]+) ; )?(?:HOST=\S+ ; )?(?:TTY=(?P<tty>\S+) ; )?(?:CHROOT=.*? ; )?(?:PWD=(?P<folder>.*?) ; )?USER=(?P<as>.*?) ; (?:(?:GROUP|TSID|ENV)=.*? ; )?COMMAND=(?P<command>.*)'
    actor: ${user}
    action: sudo
    target: ${command}
    failure_when: *password
    denied_when: *refused
    outcome: success
    fields:
      AUDITLINE_AS_USER: ${as}
      AUDITLINE_FOLDER: ${folder}
      AUDITLINE_REASON: ${reason}
      AUDITLINE_TTY: ${tty}
  # sudo splits a long line, and a long folder or environment can push the
  # command out of the first part.
  - name: sudo-first-part
    program: *sudo
    message: ' *(?P<user>[^:]+?) : +(?:(?P<reason>[^=;]+) ; )?(?P<rest>(?:HOST|TTY|CHROOT|PWD|USER)=.*)'
    actor: ${user}
    action: sudo
    target: ${rest}
    failure_when: *password
    denied_when: *refused
    outcome: success
    fields:
      AUDITLINE_REASON: ${reason}

  - name: su
    program: [su, runuser]
    message: '(?:FAILED (?:SU|RUNUSER) )?\(to (?P<as>.*)\) (?P<user>\S*) on (?P<tty>\S+)'
    actor: ${user|operator}
    action: su
    target: ${as}
    failure_when: (MESSAGE=FAILED*)
    outcome: success
    fields:
      AUDITLINE_AS_USER: ${as}
      AUDITLINE_TTY: ${tty}
  - name: su-shadow
    program: su
    message: '(?:Successful|FAILED) su for (?P<as>.*) by (?P<user>\S+)'
    actor: ${user}
    action: su
    target: ${as}
    failure_when: (MESSAGE=FAILED*)
    outcome: success
    fields:
      AUDITLINE_AS_USER: ${as}

  - name: pkexec
    program: pkexec
    message: '(?P<user>[^:]+): (?:Executing command|(?P<reason>Error executing command as another user: [^\[]*?)) \[USER=(?P<as>[^\]]*)\] \[TTY=(?P<tty>[^\]]*)\] \[CWD=.*?\] \[COMMAND=(?P<command>.*)\]'
    actor: ${user}
    action: pkexec
    target: ${command}
    denied_when: (AUDITLINE_REASON=*)
    outcome: success
    fields:
      AUDITLINE_AS_USER: ${as}
      AUDITLINE_REASON: ${reason}
      AUDITLINE_TTY: ${tty}
