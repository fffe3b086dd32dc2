"""Prints random DNA as FASTA, and writes six queries: pieces of it with some bases changed."""

import random
import sys
from pathlib import Path

BASES = b"ACGT"
SEQUENCE = 100_000
QUERY = 600
QUERIES = 6


def main(sequences: int) -> None:
    chance = random.Random(1)
    for number in range(sequences):
        sequence = chance.randbytes(SEQUENCE).translate(BASES * 64)
        sys.stdout.buffer.write(b">s%d\n%b\n" % (number, sequence))
        # Each part of the database has one query, from its last sequence.
        part = number * QUERIES // sequences
        if part != (number + 1) * QUERIES // sequences:
            query = bytearray(sequence[:QUERY])
            for place in chance.sample(range(QUERY), QUERY // 50):
                query[place] = chance.choice(BASES)
            Path(f"query-{part}.fa").write_bytes(b">q%d\n%b\n" % (part, bytes(query)))


if __name__ == "__main__":
    main(max(QUERIES, int(sys.argv[1])))
