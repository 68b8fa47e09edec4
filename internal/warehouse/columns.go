package warehouse

import (
	"encoding/binary"
	"math"
)

// The pieces of a column in ClickHouse's Native format, appended to in place.

type plainColumn []byte

func (c *plainColumn) addUint64(v uint64) { *c = binary.LittleEndian.AppendUint64(*c, v) }

func (c *plainColumn) addString(text string) {
	*c = append(binary.AppendUvarint(*c, uint64(len(text))), text...)
}

const (
	// dictionaryPrefix is the version that starts a column with LowCardinality in its type.
	dictionaryPrefix = "\x01\x00\x00\x00\x00\x00\x00\x00"
	// dictionaryFlags says that the block brings its own dictionary. The low byte is the keys' width.
	dictionaryFlags = 1<<9 | 1<<10
	// guessSlots is how many of a row's values are compared with the row before.
	guessSlots = 64
)

// dictionaryColumn is a LowCardinality(String).
type dictionaryColumn struct {
	index map[string]uint32
	words plainColumn
	keys  []uint32
	// guesses spare the map when a value repeats in the same slot, as nearly all do.
	guesses [guessSlots]struct {
		word       string
		keyPlusOne uint32
	}
	encoded plainColumn
}

func (c *dictionaryColumn) add(slot int, word string) {
	guess := &c.guesses[slot%guessSlots]
	if guess.keyPlusOne == 0 || guess.word != word {
		key, known := c.index[word]
		if !known {
			if c.index == nil {
				c.index = make(map[string]uint32)
			}
			key = uint32(len(c.index))
			c.index[word] = key
			c.words.addString(word)
		}
		guess.word, guess.keyPlusOne = word, key+1
	}
	c.keys = append(c.keys, guess.keyPlusOne-1)
}

// encode returns the dictionary and keys. A column without values has neither.
func (c *dictionaryColumn) encode() []byte {
	if len(c.keys) == 0 {
		return nil
	}
	narrow := len(c.index) < math.MaxUint8
	c.encoded = c.encoded[:0]
	if narrow {
		c.encoded.addUint64(dictionaryFlags)
	} else {
		c.encoded.addUint64(dictionaryFlags | 2)
	}
	c.encoded.addUint64(uint64(len(c.index)))
	c.encoded = append(c.encoded, c.words...)
	c.encoded.addUint64(uint64(len(c.keys)))
	for _, key := range c.keys {
		if narrow {
			c.encoded = append(c.encoded, byte(key))
		} else {
			c.encoded = binary.LittleEndian.AppendUint32(c.encoded, key)
		}
	}
	return c.encoded
}

func (c *dictionaryColumn) reset() {
	clear(c.index)
	clear(c.guesses[:])
	c.words, c.keys = c.words[:0], c.keys[:0]
}
