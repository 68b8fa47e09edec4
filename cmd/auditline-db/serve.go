package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/auditline/auditline/internal/chdb/library"
	"github.com/auditline/auditline/internal/dbserver"
	"github.com/auditline/auditline/internal/embeddeddb"
	"github.com/auditline/auditline/internal/stage"
)

type serveOptions struct {
	dir, config string
	port        uint16
	supervised  bool
}

type settings struct {
	Password stage.Secret `envconfig:"AUDITLINE_DB_PASSWORD"`
}

func serve(ctx context.Context, options serveOptions) error {
	config, err := configure(options)
	if err != nil {
		return err
	}
	if options.supervised {
		ctx = followSupervisor(ctx)
		inherited := os.NewFile(embeddeddb.ListenerFD, "listener")
		config.Listener, err = net.FileListener(inherited)
		err = errors.Join(err, inherited.Close())
	} else {
		config.Listener, err = net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: int(options.port)})
	}
	if err != nil {
		return err
	}
	lock, err := library.AwaitLock(ctx, config.Dir, func() { fmt.Println("waiting for another process to leave", config.Dir) })
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := isolate(config.Dir); err != nil {
		return err
	}
	config.Ready = func() { fmt.Printf("%s: http://%s\n", embeddeddb.ReadyLine, config.Listener.Addr()) }
	return dbserver.Run(ctx, config)
}

func configure(options serveOptions) (config dbserver.Config, err error) {
	if options.dir == "" {
		return config, errors.New("--dir is required; see --help")
	}
	loaded, err := stage.Load[settings]()
	if err != nil {
		return config, err
	}
	if config.Password = string(loaded.Password); config.Password == "" {
		return config, fmt.Errorf("set %s: every local user can reach the port", embeddeddb.PasswordVariable)
	}
	if options.config != "" {
		path, err := filepath.Abs(options.config)
		if err != nil {
			return config, err
		}
		config.EngineOptions = []string{"--config-file=" + path}
	}
	if config.Library, err = library.Find(); err != nil {
		return config, err
	}
	config.Dir, err = filepath.Abs(options.dir)
	return config, err
}

// followSupervisor returns a context that ends when the supervisor stops or dies.
func followSupervisor(ctx context.Context) context.Context {
	// The terminal signals the whole group, and the supervisor needs us while it
	// drains. Once it is dead, so are the pipes that take our output.
	signal.Ignore(os.Interrupt, syscall.SIGHUP, syscall.SIGPIPE)
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		defer cancel()
		_, _ = io.Copy(io.Discard, os.NewFile(embeddeddb.LifelineFD, "lifeline"))
	}()
	return ctx
}

// isolate keeps the engine from reading a config.xml in the caller's folder,
// and from taking standard input for the rows of an INSERT.
func isolate(dir string) error {
	null, err := os.Open(os.DevNull)
	if err != nil {
		return err
	}
	defer null.Close()
	return errors.Join(unix.Dup3(int(null.Fd()), unix.Stdin, 0), os.Chdir(dir))
}
