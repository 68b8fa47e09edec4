# scripts/release runs nfpm from the top of the checkout, with these variables.
name: auditline
arch: ${ARCH}
version: ${PACKAGE_VERSION}
version_schema: none
section: admin
maintainer: The auditline project
homepage: https://github.com/auditline/auditline
license: Apache-2.0
description: |
  Tamper-evident audit pipeline: collector and command
  The collector sends this host's journal and audit events to an auditline
  deployment. The command reads, queries and verifies audit trails.

contents:
  - {src: "${PROGRAMS}/auditline", dst: /usr/bin/auditline, expand: true, file_info: {mode: 0755}}
  - {src: "${PROGRAMS}/collector", dst: /usr/bin/auditline-collector, expand: true, file_info: {mode: 0755}}
  - {src: deploy/packaging/auditline-collector.service, dst: /usr/lib/systemd/system/auditline-collector.service, file_info: {mode: 0644}}
  - {src: deploy/packaging/auditline-collector.socket, dst: /usr/lib/systemd/system/auditline-collector.socket, file_info: {mode: 0644}}
  - {dst: /etc/auditline, type: dir, file_info: {mode: 0750, group: auditline}}
  - {src: deploy/packaging/collector.env, dst: /etc/auditline/collector.env, type: config|noreplace, file_info: {mode: 0640}}
  - {src: LICENSE, dst: /usr/share/doc/auditline/copyright, file_info: {mode: 0644}}

scripts:
  preinstall: deploy/packaging/preinstall
  postinstall: deploy/packaging/postinstall
  preremove: deploy/packaging/preremove
  postremove: deploy/packaging/postremove

overrides:
  deb:
    depends: [passwd]
  rpm:
    depends: [/usr/sbin/useradd]
