package filter

import (
	"fmt"
	"strconv"
	"strings"
)

const spaces = " \t\r\n"

type parser struct {
	text  string
	pos   int
	tests int
}

func (p *parser) fail(at int, problem string) error {
	return &SyntaxError{Filter: p.text, Offset: at, Problem: problem}
}

func (p *parser) skipSpaces() { p.pos = len(p.text) - len(strings.TrimLeft(p.text[p.pos:], spaces)) }

func (p *parser) at(token string) bool { return strings.HasPrefix(p.text[p.pos:], token) }

func (p *parser) take(token string) bool {
	found := p.at(token)
	if found {
		p.pos += len(token)
	}
	return found
}

func (p *parser) whole() (n node, err error) {
	if len(p.text) > MaxLength {
		return n, p.fail(MaxLength, fmt.Sprintf("longer than the limit of %d bytes", MaxLength))
	}
	if p.skipSpaces(); p.at("(") {
		n, err = p.filter(1)
	} else {
		n, err = p.test(max(p.pos, len(strings.TrimRight(p.text, spaces))))
	}
	if p.skipSpaces(); err == nil && p.pos < len(p.text) {
		problem := "text follows the filter; join filters as in (&(a=1)(b=2))"
		if p.at(")") {
			problem = `")" closes nothing; in a value write \29`
		}
		err = p.fail(p.pos, problem)
	}
	return n, err
}

// filter reads from "(" to its ")".
func (p *parser) filter(depth int) (n node, err error) {
	open := p.pos
	if depth > MaxDepth {
		return n, p.fail(open, fmt.Sprintf("nested deeper than the limit of %d", MaxDepth))
	}
	p.pos++
	switch p.skipSpaces(); {
	case p.take("&"):
		n, err = p.list(opAnd, depth)
	case p.take("|"):
		n, err = p.list(opOr, depth)
	case p.take("!"):
		if n, err = p.list(opNot, depth); err == nil && len(n.children) != 1 {
			err = p.fail(open+1, `"!" takes exactly one filter, as in (!(a=1))`)
		}
	default:
		n, err = p.test(len(p.text))
	}
	if err == nil && !p.take(")") {
		err = p.fail(p.pos, fmt.Sprintf(`expected ")" to close the "(" at position %d`, open+1))
	}
	return n, err
}

func (p *parser) list(op operator, depth int) (node, error) {
	n := node{op: op}
	for p.skipSpaces(); p.at("("); p.skipSpaces() {
		child, err := p.filter(depth + 1)
		if err != nil {
			return n, err
		}
		n.children = append(n.children, child)
	}
	if p.pos < len(p.text) && !p.at(")") {
		return n, p.fail(p.pos, `expected "(": each part has its own parentheses, as in (&(a=1)(b=2))`)
	}
	return n, nil
}

// keyByte reports whether c stands for itself in a key.
func keyByte(c byte) bool {
	return c > ' ' && c != 0x7f && strings.IndexByte(`()*\=<>~!&|:`, c) < 0
}

// test reads a comparison, which stops at ")" or at end.
func (p *parser) test(end int) (node, error) {
	if p.tests++; p.tests > MaxTests {
		return node{}, p.fail(p.pos, fmt.Sprintf("more tests than the limit of %d", MaxTests))
	}
	key, err := p.run(end, keyByte)
	if err != nil {
		return node{}, err
	}
	if key == "" {
		return node{}, p.fail(p.pos, "expected a key, as in (actor=root)")
	}
	var n node
	n.subject, n.field = resolve(key)
	if n.op, err = p.operator(); err != nil {
		return n, err
	}
	start := p.pos
	for {
		part, err := p.run(end, func(c byte) bool { return strings.IndexByte(`()*\`, c) < 0 })
		if err != nil {
			return n, err
		}
		n.parts = append(n.parts, part)
		if !p.take("*") {
			break
		}
		if n.op != opEqual {
			return n, p.fail(p.pos-1, `"*" is a pattern only after "="; for an asterisk write \2a`)
		}
	}
	if p.at("(") {
		return n, p.fail(p.pos, `"(" in a value: write \28, or close the test before it`)
	}
	if problem := n.prepare(); problem != "" {
		return n, p.fail(start, problem)
	}
	return n, nil
}

func (p *parser) operator() (operator, error) {
	p.skipSpaces()
	switch {
	case p.take("="):
		return opEqual, nil
	case p.take(">="):
		return opAtLeast, nil
	case p.take("<="):
		return opAtMost, nil
	case p.take("~="):
		return opFold, nil
	case p.at("!="):
		return 0, p.fail(p.pos, `there is no "!=": write (!(key=value))`)
	case p.at("<"), p.at(">"):
		return 0, p.fail(p.pos, `there is no "<" or ">": use "<=" or ">="`)
	case p.at(":"):
		return 0, p.fail(p.pos, `LDAP's matching rules are not supported; for a colon in a key write \3a`)
	}
	return 0, p.fail(p.pos, `expected "=", ">=", "<=" or "~="`)
}

// run reads plain bytes and escapes.
func (p *parser) run(end int, plain func(byte) bool) (string, error) {
	var text []byte
	for p.pos < end {
		c := p.text[p.pos]
		if c == '\\' {
			value, err := strconv.ParseUint(p.text[p.pos+1:min(p.pos+3, end)], 16, 8)
			if err != nil || p.pos+3 > end {
				return "", p.fail(p.pos, `a backslash needs two hex digits: \28 is "(", \29 ")", \2a "*" and \5c a backslash`)
			}
			c, p.pos = byte(value), p.pos+2
		} else if !plain(c) {
			break
		}
		text, p.pos = append(text, c), p.pos+1
	}
	return string(text), nil
}
