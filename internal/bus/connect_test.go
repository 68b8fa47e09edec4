package bus_test

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/procs"
	"github.com/auditline/auditline/internal/testenv/rig"
)

func keys(t *testing.T, create func() (nkeys.KeyPair, error)) (nkeys.KeyPair, string) {
	pair, err := create()
	rig.Must(t, err)
	public, err := pair.PublicKey()
	rig.Must(t, err)
	return pair, public
}

func TestACredentialsFileLogsIn(t *testing.T) {
	operator, operatorID := keys(t, nkeys.CreateOperator)
	account, accountID := keys(t, nkeys.CreateAccount)
	user, userID := keys(t, nkeys.CreateUser)
	accountToken, errAccount := jwt.NewAccountClaims(accountID).Encode(operator)
	userToken, errUser := jwt.NewUserClaims(userID).Encode(account)
	seed, errSeed := user.Seed()
	creds, err := jwt.FormatUserConfig(userToken, seed)
	path, resolver := filepath.Join(t.TempDir(), "user.creds"), new(server.MemAccResolver)
	rig.Must(t, errors.Join(errAccount, errUser, errSeed, err, os.WriteFile(path, creds, 0o600), resolver.Store(accountID, accountToken)))
	nats, err := server.NewServer(&server.Options{
		Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true, TrustedKeys: []string{operatorID}, AccountResolver: resolver,
	})
	rig.Must(t, err)
	nats.Start()
	defer nats.Shutdown()
	nats.ReadyForConnections(testenv.Patience)

	settings := bus.Settings{NATSURL: stage.Secret(nats.ClientURL())}
	if _, err := bus.DialBare(settings, bus.RoleOperator); err == nil {
		t.Fatal("the server let anyone in")
	}
	settings.NATSCreds = path
	b, err := bus.DialBare(settings, bus.RoleOperator)
	rig.Must(t, err)
	b.Close()
}

func TestBadSettingsNameTheirVariableAndNoSecret(t *testing.T) {
	for variable, settings := range map[string]bus.Settings{
		"AUDITLINE_NATS_URL":        {NATSURL: "nats://user:hunter2@[::1"},
		"AUDITLINE_NATS_NKEY":       {NATSSeed: "hunter2"},
		"AUDITLINE_NATS_CREDS_FILE": {NATSCreds: "missing"},
		"AUDITLINE_NATS_CA_FILE":    {NATSCA: "missing"},
		"AUDITLINE_NATS_CERT_FILE":  {NATSCert: "missing"},
	} {
		settings.NATSURL = cmp.Or(settings.NATSURL, stage.Secret("nats://"+procs.FreeAddr(t)))
		if _, err := bus.DialBare(settings, bus.RoleOperator); err == nil || !strings.Contains(err.Error(), variable) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", variable, err)
		}
	}
}
