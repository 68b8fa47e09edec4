# The ids are those of systemd's message catalog, and do not depend on language.
version: 1
rules:
  - name: unit-start
    program: systemd
    when: (MESSAGE_ID=39f53479d3a045ac8e11786248231fbf)
    actor: systemd
    action: unit.start
    target: &unit ${UNIT|USER_UNIT}
    failure_when: &failed (|(JOB_RESULT=failed)(JOB_RESULT=timeout)(JOB_RESULT=dependency)(RESULT=failed)(RESULT=timeout))
    outcome: success
  - name: unit-start-failed
    program: systemd
    when: (MESSAGE_ID=be02cf6855d2428ba40df7e9d022f03d)
    actor: systemd
    action: unit.start
    target: *unit
    outcome: failure
  - name: unit-stop
    program: systemd
    when: (MESSAGE_ID=9d1aaa27d60140bd96365438aad20286)
    actor: systemd
    action: unit.stop
    target: *unit
    failure_when: *failed
    outcome: success
  - name: unit-reload
    program: systemd
    when: (MESSAGE_ID=7b05ebc668384222baa8881179cfda54)
    actor: systemd
    action: unit.reload
    target: *unit
    failure_when: *failed
    outcome: success
  - name: unit-failed
    program: systemd
    when: (MESSAGE_ID=d9b373ed55a64feb8242e02dbe79a49c)
    actor: systemd
    action: unit.fail
    target: *unit
    outcome: failure
    fields:
      AUDITLINE_REASON: ${UNIT_RESULT}
  # Older versions give this line no id.
  - name: unit-failed-without-id
    program: systemd
    message: '(?P<unit>\S+): Failed with result ''(?P<result>[^'']*)''\.'
    actor: systemd
    action: unit.fail
    target: ${UNIT|USER_UNIT|unit}
    outcome: failure
    fields:
      AUDITLINE_REASON: ${result}
  - name: system-boot
    program: systemd
    when: (&(MESSAGE_ID=b07a249cd024414a82dd00cd181378ff)(_PID=1))
    actor: systemd
    action: system.boot
    target: ${_BOOT_ID}
    outcome: success
  - name: clock-change
    program: systemd
    when: (&(MESSAGE_ID=c7a787079b354eaaa9e77b371893cd27)(_PID=1))
    actor: systemd
    action: clock.change
    target: ''
    outcome: success

  - name: logind-session-new
    program: systemd-logind
    when: (MESSAGE_ID=8d45620c1a4348dbb17410da57c60c66)
    actor: ${USER_ID|sender}
    action: session.new
    target: ${SESSION_ID}
    outcome: success
  - name: logind-session-removed
    program: systemd-logind
    when: (MESSAGE_ID=3354939424b4456d9802ca8333ed424a)
    actor: ${USER_ID|sender}
    action: session.remove
    target: ${SESSION_ID}
    outcome: success
  - name: logind-shutdown
    program: systemd-logind
    when: (MESSAGE_ID=98268866d1d54a499c4e98921d93bc40)
    actor: ${OPERATOR|'systemd-logind'}
    action: system.shutdown
    target: ${SHUTDOWN|ACTION}
    outcome: success
