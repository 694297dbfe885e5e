"""Threads that checksum a block again and again: checksums.py THREADS BLOCKS_EACH."""

import sys
import threading
import time
import zlib

# Large enough for zlib to give up the interpreter lock while it works.
BLOCK: bytes = bytes(range(256)) * 32
CHECKSUM: int = zlib.crc32(BLOCK)


def work(blocks: int, right: list[int]) -> None:
    right.append(sum(zlib.crc32(BLOCK) == CHECKSUM for _ in range(blocks)))


def main(threads: int, blocks: int) -> None:
    right: list[int] = []
    crew: list[threading.Thread] = [
        threading.Thread(target=work, args=(blocks, right)) for _ in range(threads)
    ]
    start: float = time.perf_counter()
    for thread in crew:
        thread.start()
    for thread in crew:
        thread.join()
    print(f"right: {sum(right)} seconds: {time.perf_counter() - start:.6f}")


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
