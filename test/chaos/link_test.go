package chaos

import (
	"net"
	"sync"
	"testing"
)

// condition is what a link does with traffic.
type condition int

const (
	sound condition = iota
	// refusing ends every connection at once.
	refusing
	// silent holds traffic in both directions, and delivers it late.
	silent
	// deaf delivers requests, and loses the replies.
	deaf
	// lagging delivers replies, and holds requests. They arrive late, even if
	// their sender has long given up the connection.
	lagging
)

// link is a set of TCP proxies that fail together.
type link struct {
	t *testing.T

	mu        sync.Mutex
	changed   *sync.Cond
	condition condition
	// open holds the connections, and whether each has lost data.
	open map[*connection]bool
}

type connection struct{ client, server *net.TCPConn }

func (c *connection) close() {
	_ = c.client.Close()
	_ = c.server.Close()
}

func newLink(t *testing.T) *link {
	l := &link{t: t, open: map[*connection]bool{}}
	l.changed = sync.NewCond(&l.mu)
	t.Cleanup(func() { l.set(refusing) })
	return l
}

func listen(t *testing.T) *net.TCPListener {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// to returns an address that leads to target through the link.
func (l *link) to(target string) string {
	listener := listen(l.t)
	go func() {
		for {
			client, err := listener.AcceptTCP()
			if err != nil {
				return
			}
			go l.serve(client, target)
		}
	}()
	return listener.Addr().String()
}

func (l *link) set(next condition) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.condition = next
	for c, damaged := range l.open {
		// TCP cannot go on after a hole.
		if damaged || next == refusing {
			c.close()
		}
	}
	l.changed.Broadcast()
}

func (l *link) dial(target string) (net.Conn, error) {
	l.mu.Lock()
	refused := l.condition == refusing
	l.mu.Unlock()
	if refused {
		return nil, net.ErrClosed
	}
	return net.Dial("tcp", target)
}

func (l *link) serve(client *net.TCPConn, target string) {
	server, err := l.dial(target)
	if err != nil {
		_ = client.Close()
		return
	}
	c := &connection{client, server.(*net.TCPConn)}
	defer c.close()
	l.mu.Lock()
	if l.open[c] = false; l.condition == refusing {
		c.close()
	}
	l.mu.Unlock()
	var replies sync.WaitGroup
	replies.Go(func() { l.pump(c, c.server, c.client) })
	l.pump(c, c.client, c.server)
	replies.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.open, c)
}

// pump reads to the end even if its receiver has gone, so that what is held in
// the other direction still arrives.
func (l *link) pump(c *connection, from, to *net.TCPConn) {
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		deliver := l.admit(c, from == c.server)
		if err != nil {
			_ = to.CloseWrite()
			return
		}
		if deliver {
			_, _ = to.Write(buffer[:n])
		}
	}
}

// admit waits while the link holds traffic, and reports whether to deliver it.
func (l *link) admit(c *connection, reply bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.condition == silent || l.condition == lagging && !reply {
		l.changed.Wait()
	}
	if l.condition == deaf && reply {
		l.open[c] = true
	}
	return !reply || !l.open[c]
}
