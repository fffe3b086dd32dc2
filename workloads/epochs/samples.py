"""`make FOLDER COUNT` writes samples; `train FOLDER EPOCHS` reads each once an epoch, shuffled."""

import random
import sys
import zlib
from pathlib import Path

CLASSES = 20


def make(folder: Path, count: int) -> None:
    chance = random.Random(1)
    for number in range(count):
        sample = folder / f"class-{number % CLASSES:02}" / f"sample-{number:07}.bin"
        sample.parent.mkdir(parents=True, exist_ok=True)
        sample.write_bytes(chance.randbytes(chance.randint(8 << 10, 56 << 10)))


def train(folder: Path, epochs: int) -> None:
    chance, samples = random.Random(2), sorted(map(str, folder.glob("*/*.bin")))
    for epoch in range(epochs):
        chance.shuffle(samples)
        checksum = 0
        for sample in samples:
            with open(sample, "rb") as file:
                checksum = zlib.crc32(file.read(), checksum)
        print(f"epoch {epoch}: {checksum:08x}")


if __name__ == "__main__":
    {"make": make, "train": train}[sys.argv[1]](Path(sys.argv[2]), int(sys.argv[3]))
