"""Usage: time_flow_record.py SOURCE COPY

Prints the number of records in SOURCE, the seconds that flow.record takes to
read them, and the seconds that it takes to build them and write them to COPY.
"""

import gc
import sys
import time

from flow.record import RecordReader, RecordWriter


def plain(value):
    return {"sha256": value.sha256} if hasattr(value, "sha256") else value


source, copy = sys.argv[1:]
rows = [(r._desc, {name: plain(value) for name, value in r._asdict().items()}) for r in RecordReader(source)]
# A real writer would not hold all its rows, so collections must not be charged for them.
gc.freeze()

started = time.perf_counter()
count = sum(1 for _ in RecordReader(source))
reading = time.perf_counter() - started

started = time.perf_counter()
writer = RecordWriter(copy)
for descriptor, values in rows:
    writer.write(descriptor(**values))
writer.close()
print(count, reading, time.perf_counter() - started)
