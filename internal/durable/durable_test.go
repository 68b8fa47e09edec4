package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestWriteFileReplacesWhatACrashLeft(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	must(t, os.WriteFile(path, []byte("the old content"), 0o644))
	must(t, os.WriteFile(path+TempSuffix, []byte("half of something"), 0o644))
	must(t, WriteFile(path, []byte("new"), 0o600))
	data, err := os.ReadFile(path)
	must(t, err)
	info, err := os.Stat(path)
	must(t, err)
	if _, err := os.Stat(path + TempSuffix); string(data) != "new" || info.Mode() != 0o600 || err == nil {
		t.Errorf("content %q, mode %v, temporary file: %v", data, info.Mode(), err)
	}
}

func TestFailedWriteKeepsTheOldContent(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	must(t, WriteFile(path, []byte("old"), 0o600))
	must(t, os.Mkdir(path+TempSuffix, 0o700))
	err := WriteFile(path, []byte("new"), 0o600)
	if data, _ := os.ReadFile(path); err == nil || string(data) != "old" {
		t.Errorf("content %q, error %v", data, err)
	}
}

func TestMkdirAll(t *testing.T) {
	deep := filepath.Join(t.TempDir(), "a", "b", "c") + "/"
	must(t, errors.Join(MkdirAll(deep, 0o700), MkdirAll(deep, 0o700), SyncFS(deep), WriteFile(deep+"file", nil, 0o600)))
	if MkdirAll(deep+"file", 0o700) == nil || MkdirAll(deep+"file/below", 0o700) == nil {
		t.Error("a file passed for a folder")
	}
	if !errors.Is(Sync(deep+"absent"), fs.ErrNotExist) || !errors.Is(SyncFS(deep+"absent"), fs.ErrNotExist) {
		t.Error("an absent path was synced")
	}
}

func TestReplicasGetFoldersOfTheirOwn(t *testing.T) {
	root := filepath.Join(t.TempDir(), "volume")
	want := []string{root, filepath.Join(root, "@2"), filepath.Join(root, "@3")}
	take := func(want string) *os.File {
		dir, lock, err := LockSlot(root)
		if err != nil || dir != want {
			t.Fatalf("got %s, %v; want %s", dir, err, want)
		}
		t.Cleanup(func() { _ = lock.Close() })
		return lock
	}
	locks := []*os.File{take(want[0]), take(want[1]), take(want[2])}
	if _, err := Lock(root); !errors.Is(err, ErrLocked) {
		t.Errorf("a second lock: %v", err)
	}
	must(t, errors.Join(locks[1].Close(), os.Mkdir(filepath.Join(root, "host"), 0o700)))
	take(want[1])
	if got := Slots(root); !slices.Equal(got, want) {
		t.Errorf("slots %q", got)
	}
}
