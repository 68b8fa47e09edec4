package rules

import (
	"cmp"
	"strings"
)

// auditTypes names the usual records of linux/audit.h and libaudit.h, which the
// kernel's own log and old versions of journald give by number.
var auditTypes = map[string]string{
	"1006": "login", "1100": "user_auth", "1101": "user_acct", "1102": "user_mgmt", "1103": "cred_acq",
	"1104": "cred_disp", "1105": "user_start", "1106": "user_end", "1107": "user_avc", "1108": "user_chauthtok",
	"1109": "user_err", "1110": "cred_refr", "1112": "user_login", "1113": "user_logout", "1114": "add_user",
	"1115": "del_user", "1116": "add_group", "1117": "del_group", "1123": "user_cmd", "1127": "system_boot",
	"1128": "system_shutdown", "1129": "system_runlevel", "1130": "service_start", "1131": "service_stop",
	"1300": "syscall", "1302": "path", "1305": "config_change", "1306": "sockaddr", "1307": "cwd", "1309": "execve",
	"1325": "netfilter_cfg", "1326": "seccomp", "1327": "proctitle", "1330": "kern_module", "1334": "bpf",
	"1400": "avc", "1403": "mac_policy_load", "1404": "mac_status", "1700": "anom_promiscuous", "1701": "anom_abend",
	"2000": "kernel",
}

func auditTypeName(nameOrNumber string) string {
	name := strings.ToLower(nameOrNumber)
	number := strings.TrimPrefix(name, "audit")
	return cmp.Or(auditTypes[number], number)
}
