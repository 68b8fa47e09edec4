package embeddeddb

// What auditline-db and the program that supervises it agree on.
const (
	// Program is the server's file name.
	Program = "auditline-db"
	// PasswordVariable holds the password, which must not show in the process list.
	PasswordVariable = "AUDITLINE_DB_PASSWORD"
	// SupervisedFlag says that ListenerFD and LifelineFD are open.
	SupervisedFlag = "supervised"
	// ListenerFD is the socket to serve. The supervisor keeps it across restarts.
	ListenerFD = 3
	// LifelineFD is a pipe that closes when the supervisor stops or dies.
	LifelineFD = 4
	// ReadyLine starts the line that the server prints once it answers.
	ReadyLine = "ready"
	// ExitNoLibrary is the server's exit status when it finds no library.
	ExitNoLibrary = 3
)
