package flowrecord

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"math"
	"net/netip"
	"strings"
)

// Type is a field's type. Adding "[]" to any of them makes a list of it.
type Type string

// The field types, with the values that they hold.
const (
	TypeBoolean     Type = "boolean"          // Bool
	TypeBytes       Type = "bytes"            // Bytes
	TypeCommand     Type = "command"          // Path, of a whole command line
	TypeDatetime    Type = "datetime"         // Time
	TypeDictList    Type = "dictlist"         // List of Map
	TypeDigest      Type = "digest"           // Digest
	TypeDynamic     Type = "dynamic"          // a value of any kind
	TypeFileMode    Type = "unix_file_mode"   // Int
	TypeFileSize    Type = "filesize"         // Int
	TypeFloat       Type = "float"            // Float
	TypeIPAddress   Type = "net.ipaddress"    // Addr
	TypeIPInterface Type = "net.ipinterface"  // String, as in 192.0.2.1/24
	TypeIPNetwork   Type = "net.ipnetwork"    // String, as in 192.0.2.0/24
	TypeIPv4Address Type = "net.ipv4.Address" // Addr; rdump warns that it is deprecated
	TypeIPv4Subnet  Type = "net.ipv4.Subnet"  // String; rdump warns that it is deprecated
	TypePath        Type = "path"             // Path
	TypeRecord      Type = "record"           // Nested
	TypeString      Type = "string"           // String
	TypeStringList  Type = "stringlist"       // List, usually of String
	TypeTCPPort     Type = "net.tcp.Port"     // Uint
	TypeUDPPort     Type = "net.udp.Port"     // Uint
	TypeUint16      Type = "uint16"           // Uint
	TypeUint32      Type = "uint32"           // Uint
	TypeURI         Type = "uri"              // String
	TypeVarint      Type = "varint"           // Int, Uint or BigInt
	TypeWideString  Type = "wstring"          // String
)

// class groups the types that are checked and printed alike.
type class uint8

const (
	classDynamic class = iota
	classString
	classVarint
	classUint16
	classUint32
	classFileSize
	classFileMode
	classBoolean
	classFloat
	classBytes
	classDatetime
	classList
	classDigest
	classPath
	classCommand
	classRecord
	classAddress
	classIPv4Address
	classNetwork
	classInterface
	classIPv4Subnet
)

var classes = map[Type]class{
	TypeBoolean: classBoolean, TypeBytes: classBytes, TypeCommand: classCommand, TypeDatetime: classDatetime,
	TypeDictList: classList, TypeStringList: classList, TypeDigest: classDigest, TypeDynamic: classDynamic,
	TypeFileMode: classFileMode, TypeFileSize: classFileSize, TypeFloat: classFloat, TypePath: classPath,
	TypeIPAddress: classAddress, "net.IPAddress": classAddress, TypeIPv4Address: classIPv4Address,
	TypeIPNetwork: classNetwork, "net.IPNetwork": classNetwork, TypeIPInterface: classInterface,
	TypeIPv4Subnet: classIPv4Subnet, TypeRecord: classRecord, TypeVarint: classVarint,
	TypeString: classString, TypeWideString: classString, TypeURI: classString,
	TypeUint16: classUint16, TypeTCPPort: classUint16, TypeUDPPort: classUint16, TypeUint32: classUint32,
}

// shape is a parsed Type.
type shape struct {
	class class
	list  bool
}

// shape parses t. An unknown type is treated as dynamic.
func (t Type) shape() (s shape, known bool) {
	item, list := strings.CutSuffix(string(t), "[]")
	class, known := classes[Type(item)]
	return shape{class, list}, known
}

// fits reports whether flow.record takes v for a field of this shape.
func (s shape) fits(v *Value) bool {
	if !s.list || v.kind == KindNil {
		return s.class.fits(v)
	}
	items := v.Items()
	for i := range items {
		if !s.class.fits(&items[i]) {
			return false
		}
	}
	return v.kind == KindList
}

func (c class) fits(v *Value) bool {
	if v.kind == KindNil {
		return true
	}
	switch c {
	case classString:
		return v.kind == KindString
	case classVarint, classFileSize, classFileMode:
		return v.kind == KindInt
	case classUint16:
		n, ok := v.Uint()
		return ok && n <= math.MaxUint16
	case classUint32:
		n, ok := v.Uint()
		return ok && n <= math.MaxUint32
	case classBoolean:
		return v.kind == KindBool
	case classFloat:
		return v.kind == KindFloat
	case classBytes:
		return v.kind == KindBytes
	case classDatetime:
		return v.kind == KindTime
	case classList:
		return v.kind == KindList
	case classRecord:
		return v.kind == KindRecord
	case classDigest:
		return isDigest(v)
	case classPath, classCommand:
		parts := v.Items()
		return v.kind == KindList && len(parts) == 2 && parts[0].isText() && parts[1].kind == KindInt
	case classAddress, classIPv4Address:
		addr := v.Addr()
		return addr.Is4() || addr.Is6() && c == classAddress
	case classNetwork, classInterface, classIPv4Subnet:
		prefix, err := netip.ParsePrefix(v.Text())
		if err != nil {
			return v.kind == KindString && v.Addr().IsValid()
		}
		return v.kind == KindString && (c == classInterface || prefix == prefix.Masked())
	}
	return true
}

var (
	digestNames = [...]string{"md5", "sha1", "sha256"}
	digestSizes = [...]uint64{md5.Size, sha1.Size, sha256.Size}
)

func isDigest(v *Value) bool {
	sums := v.Items()
	if v.kind != KindList || len(sums) != len(digestSizes) {
		return false
	}
	for i, size := range digestSizes {
		if sums[i].kind != KindNil && (sums[i].kind != KindBytes || sums[i].num != size) {
			return false
		}
	}
	return true
}

// Digest returns the value of a digest field: a list of three sums, of which any may be nil.
func Digest(md5Sum, sha1Sum, sha256Sum []byte) Value {
	sums := make([]Value, len(digestSizes))
	for i, sum := range [...][]byte{md5Sum, sha1Sum, sha256Sum} {
		if len(sum) > 0 {
			sums[i] = Bytes(sum)
		}
	}
	return List(sums...)
}

// Path returns the value of a path or command field: a list of the text, and 1 for Windows or else 0.
func Path(text string, windows bool) Value {
	return List(String(text), Uint(Bool(windows).num))
}

// Path returns the text of a path or command field.
func (v Value) Path() (text string, windows bool) {
	if v.kind != KindList || v.num != 2 {
		return "", false
	}
	parts := v.Items()
	return parts[0].Text(), parts[1].Equal(Uint(1))
}

// Addr returns the value of an address field, or the nil value for the zero address.
func Addr(addr netip.Addr) Value {
	if !addr.IsValid() {
		return Value{}
	}
	v := varint(false, addr.AsSlice())
	if v.Addr() != addr {
		// As a number, ::1 would read back as 0.0.0.1, and a zone would be lost.
		return String(addr.String())
	}
	return v
}

// Addr returns the address in an address field.
func (v Value) Addr() netip.Addr {
	var octets [16]byte
	switch {
	case v.kind == KindString:
		addr, _ := netip.ParseAddr(v.raw()) // The zero address reports the failure.
		return addr
	case v.kind != KindInt || v.negative || v.wide && v.num > uint64(len(octets)):
		return netip.Addr{}
	}
	v.BigInt().FillBytes(octets[:])
	if !v.wide && v.num <= math.MaxUint32 {
		return netip.AddrFrom4([4]byte(octets[12:]))
	}
	return netip.AddrFrom16(octets)
}
